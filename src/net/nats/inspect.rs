//! Makes sure that a stream keeps what it acknowledges, since someone else may have made it.
//!
//! Its configuration is handled as plain JSON, so that an update keeps the settings that the
//! client library does not know.

use std::time::Duration;

use anyhow::{Context as _, bail};
use async_nats::jetstream::{Context, stream};
use serde_json::{Value, json};

use super::Stream;

const STREAM_NOT_FOUND: u64 = 10059;

impl Stream {
    /// Creates the stream or adds the subject, as needed. Returns warnings.
    pub async fn ensure(&self, context: &Context) -> anyhow::Result<Vec<String>> {
        let Some(mut config) = self.config(context).await? else {
            return self.create(context).await.map(|()| Vec::new());
        };
        let warnings = self.judge(context, &config).await?;
        if !self.is_in(&config) {
            let mut subjects = config["subjects"].as_array().cloned().unwrap_or_default();
            subjects.push(self.subject.clone().into());
            config["subjects"] = subjects.into();
            ask(context, format!("STREAM.UPDATE.{}", self.name), &config).await.with_context(
                || {
                    format!(
                        "the stream {} lacks the subject {}; add it there",
                        self.name, self.subject
                    )
                },
            )?;
        }
        Ok(warnings)
    }

    /// What [`Self::ensure`] would find, and its warnings.
    pub async fn check(&self, context: &Context) -> anyhow::Result<(String, Vec<String>)> {
        let Some(config) = self.config(context).await? else {
            return Ok((format!("the stream {} will be created", self.name), Vec::new()));
        };
        let verb = if self.is_in(&config) { "takes" } else { "will be given" };
        let finding = format!("the stream {} {verb} the subject {}", self.name, self.subject);
        Ok((finding, self.judge(context, &config).await?))
    }

    /// The stream's configuration, if it exists.
    pub async fn config(&self, context: &Context) -> anyhow::Result<Option<Value>> {
        let info = ask(context, format!("STREAM.INFO.{}", self.name), &json!({})).await?;
        Ok(info.map(|mut info| info["config"].take()))
    }

    fn is_in(&self, config: &Value) -> bool {
        let subjects = config["subjects"].as_array().into_iter().flatten();
        subjects.filter_map(Value::as_str).any(|filter| covers(filter, &self.subject))
    }

    /// A work queue, which refuses new messages when full and never drops old ones.
    async fn create(&self, context: &Context) -> anyhow::Result<()> {
        let is_inside = self.subject.starts_with(&format!("{}.", self.name));
        let clustered = context.client().server_info().cluster.is_some();
        let subject = if is_inside { format!("{}.>", self.name) } else { self.subject.clone() };
        let config = stream::Config {
            name: self.name.clone(),
            subjects: vec![subject],
            retention: stream::RetentionPolicy::WorkQueue,
            discard: stream::DiscardPolicy::New,
            num_replicas: self.replicas.unwrap_or(if clustered { 3 } else { 1 }),
            duplicate_window: Duration::from_secs(600),
            ..stream::Config::default()
        };
        Ok(context.create_stream(config).await.map(drop)?)
    }

    async fn judge(&self, context: &Context, config: &Value) -> anyhow::Result<Vec<String>> {
        let (name, is_set) = (&self.name, |key: &str| config[key].as_i64() > Some(0));
        let edit = format!("nats stream edit {name}");
        if config["no_ack"] == true {
            bail!("the stream {name} acknowledges nothing; run `{edit} --ack`");
        }
        if config["retention"] == "interest" && !self.has_consumer(context).await? {
            bail!(
                "the stream {name} has interest retention and no consumer of {}, so it would drop \
                 each message; add a durable consumer, or start a daemon with this source",
                self.subject
            );
        }
        let discards_old = config["discard"] != "new";
        let remedy = if discards_old && (is_set("max_msgs") || is_set("max_bytes")) {
            Some("--discard new")
        } else {
            (is_set("max_msgs_per_subject") && config["discard_new_per_subject"] != true)
                .then_some("--discard new --discard-per-subject")
        };
        if let Some(remedy) = remedy.filter(|_| !self.allow_discard) {
            bail!(
                "the stream {name} discards old messages when it is full, read or not; run \
                 `{edit} {remedy}`, or set allow_discard = true if that is meant"
            );
        }
        let warnings = [
            (is_set("max_age"), "drops messages at its max_age, read or not"),
            (config["storage"] == "memory", "is kept in memory only"),
        ];
        let warnings = warnings.into_iter().filter(|(applies, _)| *applies);
        Ok(warnings.map(|(_, text)| format!("the stream {name} {text}")).collect())
    }

    async fn has_consumer(&self, context: &Context) -> anyhow::Result<bool> {
        let takes_ours = |consumer: &Value| {
            let config = &consumer["config"];
            let many = config["filter_subjects"].as_array().into_iter().flatten();
            let filters = many.chain([&config["filter_subject"]]).filter_map(Value::as_str);
            let mut filters = filters.filter(|filter| !filter.is_empty()).peekable();
            filters.peek().is_none() || filters.any(|filter| covers(filter, &self.subject))
        };
        let mut offset = 0;
        loop {
            let route = format!("CONSUMER.LIST.{}", self.name);
            let page = ask(context, route, &json!({ "offset": offset })).await?.unwrap_or_default();
            match page["consumers"].as_array().filter(|consumers| !consumers.is_empty()) {
                None => return Ok(false),
                Some(consumers) if consumers.iter().any(takes_ours) => return Ok(true),
                Some(consumers) => offset += consumers.len(),
            }
        }
    }
}

/// Calls JetStream's API. `None` means that the stream does not exist.
async fn ask(context: &Context, route: String, body: &Value) -> anyhow::Result<Option<Value>> {
    let answer: Value =
        context.request(route, body).await.context("JetStream did not answer; is it enabled?")?;
    match answer.get("error") {
        None => Ok(Some(answer)),
        Some(error) if error["err_code"] == STREAM_NOT_FOUND => Ok(None),
        Some(error) => {
            bail!("{} ({})", error["description"].as_str().unwrap_or_default(), error["err_code"])
        }
    }
}

/// Whether a filter, which may have wildcards, takes a subject.
pub fn covers(filter: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in filter.split('.') {
        match (wanted, tokens.next()) {
            (">", Some(_)) => return true,
            (_, Some(token)) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_take_whole_tokens() {
        assert!(["a.b", "a.*", "*.b", "a.>", ">"].iter().all(|filter| covers(filter, "a.b")));
        assert!(!["a", "a.b.>", "*", "a.c", "a.b.c"].iter().any(|filter| covers(filter, "a.b")));
    }
}
