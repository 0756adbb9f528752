//! A secret: written in place, or `{ file = "…" }`, or `{ env = "…" }`.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

#[derive(Clone, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a string in quotes, { file = \"PATH\" } or { env = \"NAME\" }"
)]
pub enum Secret {
    Literal(String),
    File { file: PathBuf },
    Env { env: String },
}

impl Secret {
    pub fn read(&self) -> Result<String, String> {
        let secret = match self {
            Self::Literal(secret) => secret.clone(),
            Self::Env { env } => {
                std::env::var(env).map_err(|_| format!("the variable {env:?} is not set"))?
            }
            Self::File { file } => {
                let bytes = std::fs::read(file)
                    .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
                let text = crate::reading::text::decode(&bytes, None)
                    .map_err(|_| format!("{} is not text; save it as UTF-8", file.display()))?;
                text.trim_end_matches(['\r', '\n']).to_owned()
            }
        };
        if secret.is_empty() { Err("it is empty".into()) } else { Ok(secret) }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
