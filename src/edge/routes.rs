//! Finds a message's type. A type is known by an id that reloads do not change.

use std::sync::Arc;

use prometheus::IntCounter;

use crate::config::{Config, Type};
use crate::pipeline::{Pipeline, TypePath};

#[derive(Clone)]
pub(super) struct Routes {
    pub config: Arc<Config>,
    /// The id of each configured type, unless it could not start.
    ids: Vec<Option<usize>>,
    /// By id. A type that was removed stays, for the messages that are on their way to it.
    lanes: Vec<Option<Lane>>,
}

#[derive(Clone)]
pub(super) struct Lane {
    pub of: Arc<Type>,
    pub path: Arc<TypePath>,
    pub refused: IntCounter,
}

impl Routes {
    pub fn new(config: Arc<Config>, pipeline: &Pipeline, earlier: Option<&Self>) -> Self {
        let (mut ids, mut lanes) = (
            vec![None; config.types.len()],
            earlier.map(|routes| routes.lanes.clone()).unwrap_or_default(),
        );
        for path in pipeline.types() {
            let (stages, id) = (path.stages(), path.id);
            let Some(index) = config.types.position(&stages.config().name) else { continue };
            lanes.resize(lanes.len().max(id + 1), None);
            lanes[id] = Some(Lane {
                of: config.types[index].clone().into(),
                path,
                refused: stages.metrics().refused.clone(),
            });
            ids[index] = Some(id);
        }
        Self { config, ids, lanes }
    }

    #[inline]
    pub fn lane(&self, id: Option<usize>) -> Option<&Lane> {
        self.lanes.get(id?)?.as_ref()
    }

    pub fn name(&self, id: Option<usize>) -> Option<&str> {
        self.lane(id).map(|lane| lane.of.name.as_str())
    }

    pub fn for_topic(&self, topic: &str) -> Option<usize> {
        self.ids[self.config.types.for_topic(topic)?]
    }

    pub fn for_database(&self, database: &str) -> Option<usize> {
        self.ids[self.config.types.for_database(database)?]
    }

    pub fn for_path(&self, path: &str) -> Option<usize> {
        self.ids[self.config.types.for_path(path)?]
    }

    pub fn named(&self, name: &str) -> Option<usize> {
        self.ids[self.config.types.position(name)?]
    }

    pub fn catch_all(&self) -> Option<usize> {
        self.ids[self.config.types.catch_all()?]
    }
}
