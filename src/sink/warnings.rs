//! What a working sink has to tell its operator. Each warning is logged when it is new, and the
//! status shows it for as long as it holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::SinkConfig;

/// Its clones share one list.
#[derive(Clone)]
pub(super) struct Warnings {
    type_name: String,
    sink_name: Option<String>,
    current: Arc<Mutex<Current>>,
}

#[derive(Default)]
struct Current {
    risks: Vec<String>,
    by_subject: BTreeMap<String, String>,
}

impl Warnings {
    pub fn new(sink: &SinkConfig) -> Self {
        Self {
            type_name: sink.type_name.clone(),
            sink_name: sink.name.clone(),
            current: Arc::default(),
        }
    }

    /// Replaces the ways in which the server may lose readings, which its operator may have chosen.
    pub fn set_risks(&self, found: &[String]) {
        let risks = &mut self.current.lock().risks;
        for cause in found.iter().filter(|cause| !risks.contains(cause)) {
            self.log(cause, "the sink may lose or repeat readings");
        }
        found.clone_into(risks);
    }

    /// Sets the one warning about `subject`.
    pub fn raise(&self, subject: &str, cause: String) {
        let by_subject = &mut self.current.lock().by_subject;
        if !by_subject.contains_key(subject) {
            self.log(&cause, "the sink needs attention");
        }
        by_subject.insert(subject.into(), cause);
    }

    pub fn clear(&self, subject: &str) {
        self.current.lock().by_subject.remove(subject);
    }

    /// Logs something that has happened, and that leaves nothing to watch.
    pub fn log(&self, cause: &str, headline: &str) {
        tracing::warn!(r#type = self.type_name, sink = self.sink_name, cause, "{headline}");
    }

    pub fn list(&self) -> Vec<String> {
        let current = self.current.lock();
        current.risks.iter().chain(current.by_subject.values()).cloned().collect()
    }

    /// What `check --connect` prints: a finding, and then each risk.
    pub fn after(finding: &str, risks: &[String]) -> String {
        risks.iter().fold(finding.into(), |text, risk| format!("{text}; warning: {risk}"))
    }
}
