//! One type's way through the pipeline. Its handler pool outlasts a reload, so senders only wait.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::admission::Room;
use super::handler::Handler;
use super::threads::{admission, builder, wait_until};
use super::{Admission, Branch, Common, Decoding, Parts, Stages};
use crate::config::{Config, Type};
use crate::decode::Decoder;
use crate::model::Stage;
use crate::pool::{JobContext, PoolHandle};
use crate::store::sensors::Sensors;

/// How long a reload lets the sinks catch up, and then finish their batches.
const RELOAD_STEP: Duration = Duration::from_secs(1);

pub struct TypePath {
    /// Stays with the type's name for as long as the daemon runs.
    pub id: usize,
    pub admission: Admission,
    pub sensors: Option<Arc<Sensors>>,
    room: Arc<Room>,
    /// Held for each job. It is empty while the type has no journal.
    handler: Arc<RwLock<Option<Handler>>>,
    stages: Mutex<Arc<Stages>>,
}

impl TypePath {
    pub(super) fn start(
        common: &Common,
        id: usize,
        config: &Config,
        of: &Type,
        parts: Parts,
    ) -> anyhow::Result<Self> {
        let (most, untracked) =
            (config.limits.sensors, common.metrics.for_type(&of.name).untracked);
        let sensors = (most > 0)
            .then(|| Sensors::start(&of.name, config.sensors_path(of), most, untracked))
            .transpose()?;
        let room = Arc::<Room>::default();
        let (stages, handler) =
            Stages::start(common, config, of, parts, Arc::clone(&room), sensors.clone())?;
        let handler = Arc::new(RwLock::new(Some(handler)));
        let (shared, pool) = (
            (Arc::clone(&handler), common.bulk.clone()),
            builder(&format!("h-{}", of.name), &of.handlers, Stage::Handler),
        );
        let admission = admission(pool, Arc::clone(&room), move || {
            let ((current, bulk), mut kept) = (shared.clone(), None::<(Arc<Decoding>, Decoder)>);
            move |job, context: &mut JobContext| {
                let Some(handler) = &*current.read() else { return };
                kept.take_if(|(decoding, _)| !Arc::ptr_eq(decoding, &handler.decoding));
                let (_, decoder) = kept.get_or_insert_with(|| {
                    (Arc::clone(&handler.decoding), handler.decoding.decoder())
                });
                handler.state.config.handlers.inject_delay.inspect(|delay| delay.sleep());
                context.set_readings(bulk.handle(handler, decoder, job));
            }
        })?;
        Ok(Self { id, admission, sensors, room, handler, stages: Arc::new(stages).into() })
    }

    /// Starts the journal and the sinks afresh. Jobs wait meanwhile.
    pub(super) fn restart(
        &self,
        common: &Common,
        config: &Config,
        of: &Type,
        parts: Parts,
    ) -> anyhow::Result<()> {
        let mut handler = self.handler.write();
        *handler = None;
        self.stop_stages();
        let started =
            Stages::start(common, config, of, parts, Arc::clone(&self.room), self.sensors.clone());
        let (stages, new) =
            started.inspect_err(|error| _ = self.room.set(Some(&format!("{error:#}"))))?;
        (*self.stages.lock(), *handler) = (stages.into(), Some(new));
        Ok(())
    }

    /// Ends a type that has left the configuration.
    pub(super) fn remove(&self) {
        self.close_admission(Instant::now() + 10 * RELOAD_STEP);
        *self.handler.write() = None;
        self.stop_stages();
        self.sensors.iter().for_each(|sensors| sensors.close());
        self.room.set(Some("the type was removed"));
    }

    fn stop_stages(&self) {
        let stages = self.stages();
        stages.wait_for_commits();
        wait_until(Instant::now() + RELOAD_STEP, || stages.branches.iter().all(Branch::is_drained));
        stages.branches.iter().for_each(Branch::halt);
        let deadline = Instant::now() + RELOAD_STEP;
        stages.branches.iter().for_each(|branch| branch.close(deadline));
    }

    /// Finishes the jobs that it has, after which the journal's thread ends.
    pub(super) fn close_admission(&self, deadline: Instant) {
        self.admission.pool.shutdown(deadline);
        self.handler.try_write_until(deadline).map(|mut handler| handler.take());
    }

    /// The source of the script that it runs. `None` if it is not running at all.
    pub(super) fn script(&self) -> Option<Option<String>> {
        Some(
            self.handler
                .read()
                .as_ref()?
                .decoding
                .options
                .script
                .as_ref()
                .map(|script| script.source.clone()),
        )
    }

    pub fn stages(&self) -> Arc<Stages> {
        Arc::clone(&self.stages.lock())
    }

    pub fn handlers(&self) -> PoolHandle {
        self.admission.pool.handle()
    }
}
