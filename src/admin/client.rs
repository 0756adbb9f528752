//! Reads a running daemon's status.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use serde::de::DeserializeOwned;

use crate::tune::Report;

pub const DEFAULT_URL: &str = "http://127.0.0.1:9464";

/// What an admin port may ask for.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct AdminAccess {
    /// The token of a credential with `admin = true`
    #[arg(long, env = "TANDEMD_ADMIN_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    pub admin_token: Option<String>,
    /// The authority that signed the admin port's certificate
    #[arg(long, value_name = "FILE")]
    pub admin_ca: Option<PathBuf>,
}

impl AdminAccess {
    /// Fetches `/api/status` from the admin port at `url`.
    pub fn status<T: DeserializeOwned>(&self, url: &str) -> anyhow::Result<T> {
        let (place, body) = self.get(url, "/api/status")?;
        serde_json::from_slice(&body)
            .with_context(|| format!("{place} did not answer with tandemd's status"))
    }

    /// The controller's part of the status.
    pub fn tuning(&self, url: &str) -> anyhow::Result<Report> {
        let mut status: serde_json::Value = self.status(url)?;
        let tuning = status.get_mut("tuning").filter(|tuning| !tuning.is_null());
        let tuning = tuning.context("the daemon has measured nothing yet; send it some load")?;
        Ok(serde_json::from_value(tuning.take())?)
    }

    /// Fetches `/metrics` from the admin port at `url`.
    pub fn metrics(&self, url: &str) -> anyhow::Result<String> {
        Ok(String::from_utf8(self.get(url, "/metrics")?.1)?)
    }

    /// Returns the host and port, and the body.
    fn get(&self, url: &str, path: &str) -> anyhow::Result<(String, Vec<u8>)> {
        let base = url.trim_end_matches('/').trim_end_matches("/api/status");
        let scheme = if base.contains("://") { "" } else { "http://" };
        let url: ureq::http::Uri = format!("{scheme}{base}{path}")
            .parse()
            .with_context(|| format!("write the address as {DEFAULT_URL}"))?;
        // The URL itself may hold a password.
        let place = url.authority().and_then(|at| at.as_str().rsplit('@').next()).unwrap_or("");
        let client =
            crate::net::http::client(&url, self.admin_ca.as_deref(), Duration::from_secs(10));
        let mut request = client.map_err(anyhow::Error::msg)?.new_agent().get(&url);
        if let Some(token) = &self.admin_token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let mut response = request
            .call()
            .with_context(|| format!("cannot reach {place}; is the daemon running there?"))?;
        match response.status().as_u16() {
            200 => {}
            401 | 403 => bail!("{place} wants an admin's token; set TANDEMD_ADMIN_TOKEN"),
            other => bail!("{place} answered HTTP {other}; is it tandemd's admin port?"),
        }
        Ok((place.to_owned(), response.body_mut().read_to_vec()?))
    }
}
