//! One type's way through the pipeline. Its handler pool outlasts a reload, so senders only wait.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::admission::Room;
use super::handler::Handler;
use super::threads::{admission, builder};
use super::{Admission, Common, Decoding, Parts, Stages, TypeSetup};
use crate::config::Config;
use crate::decode::Decoder;
use crate::model::Stage;
use crate::pool::{JobContext, PoolHandle};
use crate::store::sensors::Sensors;

/// How long a reload lets the sinks catch up, and then finish their batches.
const RELOAD_STEP: Duration = Duration::from_secs(1);

pub struct TypePath {
    /// Stays the same for as long as the type runs.
    pub id: usize,
    pub name: String,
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
        setup: &TypeSetup,
        parts: Parts,
    ) -> anyhow::Result<Self> {
        let name = setup.config.name.clone();
        let most = config.limits.sensors;
        let start_sensors = || {
            let path = config.sensors_path(&setup.config);
            let untracked = common.metrics.for_type(&name).untracked;
            Sensors::start(&name, path, most, untracked, Arc::clone(&common.clock))
        };
        let sensors = (most > 0).then(start_sensors).transpose()?;
        let room = Arc::<Room>::default();
        let (stages, handler) =
            Stages::start(common, config, setup, parts, Arc::clone(&room), sensors.clone())
                .inspect_err(|_| sensors.iter().for_each(|sensors| sensors.close()))?;
        let handler = Arc::new(RwLock::new(Some(handler)));
        let (shared, pool) = (
            (Arc::clone(&handler), common.bulk.clone()),
            builder(&format!("h-{name}"), &setup.config.handlers, Stage::Handler),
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
        });
        let admission = admission.inspect_err(|_| {
            *handler.write() = None;
            stop(&stages);
            sensors.iter().for_each(|sensors| sensors.close());
        })?;
        Ok(Self { id, name, admission, sensors, room, handler, stages: Arc::new(stages).into() })
    }

    /// Starts the journal and the sinks afresh. Jobs wait meanwhile.
    pub(super) fn restart(
        &self,
        common: &Common,
        config: &Config,
        setup: &TypeSetup,
        parts: Parts,
    ) -> anyhow::Result<()> {
        let mut handler = self.handler.write();
        *handler = None;
        let old = self.stages();
        stop(&old);
        let started = Stages::start(
            common,
            config,
            setup,
            parts,
            Arc::clone(&self.room),
            self.sensors.clone(),
        );
        let (stages, new) =
            started.inspect_err(|error| _ = self.room.set(Some(&format!("{error:#}"))))?;
        for sink in old.branches.iter().map(|branch| &branch.config().name) {
            if setup.sinks.iter().all(|kept| kept.config().name != *sink) {
                common.metrics.forget_sink(&self.name, sink.as_deref());
            }
        }
        *self.stages.lock() = stages.into();
        *handler = Some(new);
        Ok(())
    }

    /// Ends a type that has left the configuration, with its threads and its metrics.
    pub(super) fn remove(&self, common: &Common) {
        self.close_admission(Instant::now() + 10 * RELOAD_STEP);
        *self.handler.write() = None;
        stop(&self.stages());
        self.sensors.iter().for_each(|sensors| sensors.close());
        self.room.set(Some("the type was removed"));
        common.metrics.forget_type(&self.name);
    }

    /// Finishes the jobs that it has, after which the journal's thread ends.
    pub(super) fn close_admission(&self, deadline: Instant) {
        self.admission.pool.shutdown(deadline);
        self.handler.try_write_until(deadline).map(|mut handler| handler.take());
    }

    /// Whether it is running, and with this script or with none.
    pub(super) fn runs(&self, script: Option<&str>) -> bool {
        self.handler.read().as_ref().is_some_and(|handler| {
            handler.decoding.options.script.as_ref().map(|own| own.source.as_str()) == script
        })
    }

    pub fn stages(&self) -> Arc<Stages> {
        Arc::clone(&self.stages.lock())
    }

    pub fn handlers(&self) -> PoolHandle {
        self.admission.pool.handle()
    }
}

/// Stops stages whose handler is gone.
fn stop(stages: &Stages) {
    stages.wait_for_commits();
    let drained_by = Instant::now() + RELOAD_STEP;
    stages.stop(drained_by, drained_by + RELOAD_STEP);
}
