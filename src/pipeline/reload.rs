//! Changes the running types to those of a new configuration, in two steps.
//!
//! [`Pipeline::prepare`] does all that a wrong file can make fail, and changes nothing. So a file
//! that is rejected has never acted. [`Pipeline::commit`] then stops what is replaced and starts
//! what is new.

use std::sync::Arc;
use std::thread;

use anyhow::Context;

use super::{Parts, Pipeline, Setup, TypePath, TypeSetup};
use crate::config::Config;

/// A reload that is ready to be committed. Dropping it leaves no trace.
pub struct Prepared {
    config: Arc<Config>,
    /// One for each type of the new configuration, in its order.
    steps: Vec<Step>,
    removed: Vec<Arc<TypePath>>,
}

enum Step {
    Keep(Arc<TypePath>),
    Restart(Arc<TypePath>, TypeSetup, Parts),
    Add(TypeSetup, Parts),
}

/// What a reload did.
#[derive(Default)]
pub struct Changes {
    /// The names of the types that were added, changed or removed.
    pub types: Vec<String>,
    /// Those that could not start, which refuse data or are missing.
    pub failures: Vec<anyhow::Error>,
}

impl Pipeline {
    /// Plans the way from the types of `old` to those of `new`.
    pub fn prepare(&self, old: &Config, new: &Setup) -> anyhow::Result<Prepared> {
        let config = &new.config;
        let mut unmatched = self.types();
        let mut steps = Vec::new();
        for setup in &new.types {
            let name = &setup.config.name;
            let position = unmatched.iter().position(|path| path.name == *name);
            let script = setup.config.read_script().ok();
            steps.push(match position.map(|position| unmatched.remove(position)) {
                Some(path)
                    if !old.changes_type(config, name)
                        && script.is_some_and(|script| path.runs(script.as_deref())) =>
                {
                    Step::Keep(path)
                }
                Some(path) => Step::Restart(path, setup.clone(), Parts::prepare(config, setup)?),
                None => Step::Add(setup.clone(), Parts::prepare(config, setup)?),
            });
        }
        Ok(Prepared { config: Arc::clone(config), steps, removed: unmatched })
    }

    /// `reroute` is called once the new types run, and before any is removed.
    pub fn commit(&self, prepared: Prepared, reroute: impl FnOnce()) -> Changes {
        let Prepared { config, steps, removed } = prepared;
        // A new sink may have the file of an old one, whose retention must never see its rows.
        let restarted = steps.iter().filter_map(|step| match step {
            Step::Restart(path, ..) => Some(path),
            _ => None,
        });
        restarted.chain(&removed).for_each(|path| path.stages().end_upkeep());

        let mut changes = Changes::default();
        let mut running = Vec::new();
        let mut restarts = Vec::new();
        for step in steps {
            match step {
                Step::Keep(path) => running.push(path),
                Step::Restart(path, setup, parts) => {
                    changes.types.push(path.name.clone());
                    running.push(Arc::clone(&path));
                    let config = &config;
                    restarts.push(move || path.restart(&self.common, config, &setup, parts));
                }
                Step::Add(setup, parts) => {
                    changes.types.push(setup.config.name.clone());
                    match self.add(&config, &setup, parts) {
                        Ok(path) => running.push(path),
                        Err(error) => changes.failures.push(error),
                    }
                }
            }
        }
        changes.failures.extend(side_by_side(restarts));
        *self.types.lock() = running;
        reroute();

        changes.types.extend(removed.iter().map(|path| path.name.clone()));
        changes.failures.extend(side_by_side(removed.iter().map(|path| {
            || {
                path.remove(&self.common);
                self.ids.lock().release(&path.name);
                Ok(())
            }
        })));
        changes
    }

    fn add(
        &self,
        config: &Config,
        setup: &TypeSetup,
        parts: Parts,
    ) -> anyhow::Result<Arc<TypePath>> {
        let name = &setup.config.name;
        let id =
            self.ids.lock().take(name).context("reloads have added too many types; restart")?;
        let started = TypePath::start(&self.common, id, config, setup, parts);
        if started.is_err() {
            self.common.metrics.forget_type(name);
            self.ids.lock().release(name);
        }
        started.map(Arc::new)
    }
}

/// Runs each task on a thread of its own, so that a type with a slow sink delays no other. Returns
/// their errors.
fn side_by_side<Task>(tasks: impl IntoIterator<Item = Task>) -> Vec<anyhow::Error>
where
    Task: FnOnce() -> anyhow::Result<()> + Send,
{
    thread::scope(|scope| {
        let spawn = |task| thread::Builder::new().name("reload".into()).spawn_scoped(scope, task);
        let threads: Vec<_> = tasks.into_iter().map(spawn).collect();
        let outcome = |thread: std::io::Result<thread::ScopedJoinHandle<'_, _>>| {
            thread?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        threads.into_iter().filter_map(|thread| outcome(thread).err()).collect()
    })
}
