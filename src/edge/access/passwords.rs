//! Hashed passwords, in the files that `mosquitto_passwd` writes.

use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use aws_lc_rs::digest::{SHA256, SHA512, digest};
use aws_lc_rs::pbkdf2;
use base64::Engine;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

/// Hashing is made to be slow, so strangers get this many threads for it, and no more.
static HASHERS: Semaphore = Semaphore::const_new(1);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const MOST_ROUNDS: u32 = 10_000_000;
const MOST_ARGON_KIB: u32 = 256 << 10;

#[derive(PartialEq, Eq)]
enum Hash {
    /// The salt and the digest, as are the next.
    Sha512([Vec<u8>; 2]),
    Pbkdf2(NonZeroU32, [Vec<u8>; 2]),
    Argon2(String),
}

pub(super) struct Hashed {
    hash: Hash,
    /// A quick digest of the password once it has passed, which spares hashing it again.
    passed: Mutex<Option<[u8; 32]>>,
}

pub(super) fn fingerprint(secret: &[u8]) -> [u8; 32] {
    digest(&SHA256, secret).as_ref().try_into().unwrap_or_default()
}

impl Hash {
    fn parse(text: &str) -> Option<Self> {
        let decode = |text| base64::engine::general_purpose::STANDARD.decode(text).ok();
        let pair = |salt, sum| Some([decode(salt)?, decode(sum).filter(|sum| sum.len() == 64)?]);
        match text.split('$').collect::<Vec<_>>()[..] {
            ["", "6", salt, sum] => pair(salt, sum).map(Self::Sha512),
            ["", "7", rounds, salt, sum] => {
                let rounds = rounds
                    .parse()
                    .ok()
                    .filter(|rounds: &NonZeroU32| rounds.get() <= MOST_ROUNDS)?;
                pair(salt, sum).map(|pair| Self::Pbkdf2(rounds, pair))
            }
            ["", "argon2id" | "argon2i", ..] => {
                let parsed = PasswordHash::new(text).ok().filter(|parsed| parsed.hash.is_some())?;
                (argon2::Params::try_from(&parsed).ok()?.m_cost() <= MOST_ARGON_KIB)
                    .then(|| Self::Argon2(text.into()))
            }
            _ => None,
        }
    }

    fn matches(&self, password: &[u8]) -> bool {
        match self {
            Self::Sha512([salt, sum]) => {
                digest(&SHA512, &[password, salt].concat()).as_ref().ct_eq(sum).into()
            }
            Self::Pbkdf2(rounds, [salt, sum]) => {
                pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA512, *rounds, salt, password, sum).is_ok()
            }
            Self::Argon2(text) => PasswordHash::new(text)
                .is_ok_and(|hash| Argon2::default().verify_password(password, &hash).is_ok()),
        }
    }
}

impl Hashed {
    pub fn is_same(&self, other: &Self) -> bool {
        self.hash == other.hash
    }

    /// `None` until the right password has been seen.
    pub fn recognizes(&self, password: &[u8]) -> Option<bool> {
        self.passed.lock().map(|passed| passed.ct_eq(&fingerprint(password)).into())
    }

    /// Hashes on another thread. `None` if too many others were waiting.
    pub async fn verify(self: Arc<Self>, password: Vec<u8>) -> Option<bool> {
        let turn = tokio::time::timeout(LONGEST_WAIT, HASHERS.acquire()).await.ok()?.ok()?;
        let hashing = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            self.hash
                .matches(&password)
                .then(|| *self.passed.lock() = Some(fingerprint(&password)))
                .is_some()
        });
        hashing.await.ok()
    }
}

/// Each user with its hash. An error never quotes a line, which may be a password.
pub(super) fn read(path: &Path) -> Result<Vec<(String, Hashed)>, String> {
    let file = path.display();
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {file}: {error}"))?;
    let text = crate::reading::text::decode(&bytes, None)
        .map_err(|_| format!("{file} is not text; save it as UTF-8"))?;
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n");
    let lines = text
        .split(['\n', '\r'])
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(line, number)| {
            let (user, hash) = line.rsplit_once(':').filter(|(user, _)| !user.is_empty()).ok_or_else(|| format!("{file}:{number}: write it as USER:HASH"))?;
            let hash = Hash::parse(hash.trim()).ok_or_else(|| {
                format!("{file}:{number}: that is no hash of SHA-512, PBKDF2 or Argon2 as Mosquitto writes them; `mosquitto_passwd -U` hashes a file of plain passwords")
            })?;
            Ok((user.trim().into(), Hashed { hash, passed: Mutex::default() }))
        })
        .collect()
}
