//! Drops every reading, for load tests and for topics that nobody wants.

use std::sync::Arc;

use serde::Deserialize;

use super::kind::{Context, KeyFault, Kind, Properties};
use super::{Run, Sink, SinkError, Writer};

#[derive(Debug, Deserialize)]
pub(super) struct Keys {}

impl Kind for Keys {
    fn describe(&self, _: &Context) -> Result<Properties, KeyFault> {
        Ok(Properties { is_repeat_harmless: true, ..Properties::default() })
    }

    fn build(&self, _: &Context) -> Result<Arc<dyn Sink>, String> {
        Ok(Arc::new(Discard))
    }
}

struct Discard;

impl Sink for Discard {
    fn connect(&self) -> Result<Box<dyn Writer>, SinkError> {
        Ok(Box::new(Self))
    }
}

impl Writer for Discard {
    fn write(&mut self, _: &[Run<'_>]) -> Result<(), SinkError> {
        Ok(())
    }
}
