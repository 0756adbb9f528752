//! Which certificates, key and revocation lists libpq would use, and what it does without one.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::sign::SingleCertAndKey;

use super::options::TlsOptions;
use crate::net::tls::{self, Check, RevocationList};

/// The permissions that a key must not have. Root may let a group read its key.
const FORBIDDEN_MODE: u32 = 0o077;
const FORBIDDEN_MODE_FOR_ROOT: u32 = 0o037;

pub(super) struct Files {
    /// What is checked of the server if there are roots to check it against.
    pub check: Check,
    pub roots: Roots,
    pub options: TlsOptions,
}

/// The authorities that a server is verified against.
pub(super) enum Roots {
    System,
    File(PathBuf),
    /// While the file is missing, or there is no home folder to hold it, any server is accepted.
    FileIfPresent(Option<PathBuf>),
}

/// Where libpq looks for a file that the connection string does not name.
pub(super) fn usual(name: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".postgresql").join(name))
}

impl Files {
    /// Reads the files as they are now.
    pub fn load(&self) -> Result<ClientConfig, String> {
        let root_file = match &self.roots {
            Roots::System => None,
            Roots::File(file) => Some(file.as_path()),
            Roots::FileIfPresent(file) => file.as_deref().filter(|file| file.exists()),
        };
        let has_roots = root_file.is_some() || matches!(self.roots, Roots::System);
        let check = if has_roots { self.check } else { Check::Nothing };
        let mut config = tls::client_that_checks(check, root_file, self.lists(root_file))?;
        if let Some(identity) = self.identity()? {
            config.client_auth_cert_resolver = identity;
        }
        Ok(config)
    }

    /// Finds a mistake in the configured files before any connection is made. A fault in the usual
    /// client certificate is left to the connection, so that it cannot keep the daemon from starting.
    pub fn try_named(&self) -> Result<(), String> {
        if let Roots::File(file) = &self.roots {
            tls::client(Some(file))?;
        }
        if self.options.certificate.is_some() {
            self.identity()?;
        }
        Ok(())
    }

    /// The client's certificate and key. Without the certificate, it is for the server to object.
    fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>, String> {
        let certificate = match &self.options.certificate {
            Some(named) if is_missing(named) => {
                let file = named.display();
                tracing::warn!(%file, "sslcert names no file, so no client certificate is sent");
                None
            }
            Some(named) => Some(named.clone()),
            // A service often has a home folder that it may not look into.
            None => usual("postgresql.crt").filter(|file| file.exists()),
        };
        let Some(certificate) = certificate else { return Ok(None) };
        let key = self.options.key.clone().or_else(|| usual("postgresql.key"));
        let key = key.ok_or("there is no home folder to hold the key; name it in sslkey")?;
        check_key_file(&key, &certificate)?;
        tls::identity_with_any_key(&certificate, &key).map(Some)
    }

    /// The lists that a server's chain must pass. `None` if revocation is not checked, which is
    /// logged if the connection string asks for it, since libpq's rules make that easy to miss.
    fn lists(&self, root_file: Option<&Path>) -> Option<Vec<RevocationList>> {
        let is_asked_for = self.options.list_file.is_some() || self.options.list_folder.is_some();
        let found = match root_file {
            Some(root_file) => self.read_lists(root_file),
            None => {
                Err("lists count only with a file of root certificates; set sslrootcert".into())
            }
        };
        let has_usual_list = || usual("root.crl").is_some_and(|file| file.exists());
        if let Err(cause) = &found
            && (is_asked_for || has_usual_list())
        {
            tracing::warn!(cause, "PostgreSQL's certificate is not checked for revocation");
        }
        found.ok()
    }

    /// As in libpq, a file that cannot be read turns the check off, even beside a folder. A folder
    /// that cannot be read only holds no list, and so fails the check.
    fn read_lists(&self, root_file: &Path) -> Result<Vec<RevocationList>, String> {
        let TlsOptions { list_file, list_folder, .. } = &self.options;
        let mut lists = match (list_file, list_folder) {
            (Some(file), _) => RevocationList::all_in(file)?,
            (None, Some(_)) => Vec::new(),
            (None, None) => RevocationList::all_in(&usual("root.crl").unwrap_or_default())?,
        };
        let hashed_files = list_folder.as_deref().map(hashed_lists).unwrap_or_default();
        // OpenSSL keeps all that it reads in one store, so a list among the roots counts too.
        for file in hashed_files.iter().map(PathBuf::as_path).chain([root_file]) {
            lists.extend(RevocationList::all_in(file).unwrap_or_default());
        }
        Ok(lists)
    }
}

fn is_missing(file: &Path) -> bool {
    fs::metadata(file)
        .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
}

fn check_key_file(key: &Path, certificate: &Path) -> Result<(), String> {
    let name = key.display();
    let metadata = fs::metadata(key).map_err(|error| {
        let certificate = certificate.display();
        format!("cannot read {name}, the key of {certificate}: {error}; name the key in sslkey")
    })?;
    if !metadata.is_file() {
        return Err(format!("the key {name} is not a regular file; name one in sslkey"));
    }
    let forbidden = if metadata.uid() == 0 { FORBIDDEN_MODE_FOR_ROOT } else { FORBIDDEN_MODE };
    if metadata.mode() & forbidden != 0 {
        return Err(format!(
            "other users have access to the key {name}; run `chmod 600` on it, or `chmod 640` if \
             root owns it"
        ));
    }
    Ok(())
}

/// The files to which `openssl rehash` gave a list's name, such as `1a2b3c4d.r0`. OpenSSL sees no others.
fn hashed_lists(folder: &Path) -> Vec<PathBuf> {
    const HASH_DIGITS: usize = 8;
    let is_hashed = |name: &str| {
        name.split_once(".r").is_some_and(|(hash, number)| {
            hash.len() == HASH_DIGITS
                && hash.bytes().all(|digit| digit.is_ascii_hexdigit())
                && number.parse::<u32>().is_ok()
        })
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let hashed = entries.filter(|entry| entry.file_name().to_str().is_some_and(is_hashed));
    hashed.map(|entry| entry.path()).collect()
}
