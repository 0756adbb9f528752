//! Takes the TLS options, which the driver does not know, out of a connection string.

use std::path::PathBuf;

use crate::net::http::unescape;

/// Each is `None` if it is absent or empty, which libpq takes alike.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct TlsOptions {
    /// `sslmode`
    pub mode: Option<String>,
    /// `sslrootcert`
    pub root_certificate: Option<PathBuf>,
    /// `sslcert`
    pub certificate: Option<PathBuf>,
    /// `sslkey`
    pub key: Option<PathBuf>,
    /// `sslcrl`
    pub list_file: Option<PathBuf>,
    /// `sslcrldir`
    pub list_folder: Option<PathBuf>,
}

/// One `key=value` of a connection string.
struct Pair<'a> {
    /// The whole pair, as it is written.
    text: &'a str,
    key: &'a str,
    value: String,
}

impl TlsOptions {
    /// Returns the rest of a URL or of `key=value` words, for the driver to read or to refuse.
    pub fn take_from(connection: &str) -> Result<(String, Self), String> {
        let mut options = Self::default();
        let is_url =
            ["postgres://", "postgresql://"].iter().any(|scheme| connection.starts_with(scheme));
        if !is_url {
            let Some(pairs) = words(connection) else { return Ok((connection.into(), options)) };
            return Ok((options.take(pairs)?.join(" "), options));
        }
        let Some((address, query)) = connection.split_once('?') else {
            return Ok((connection.into(), options));
        };
        let pairs = query.split('&').map(|text| {
            let (key, value) = text.split_once('=').unwrap_or(("", ""));
            Pair { text, key, value: unescape(value) }
        });
        let others = options.take(pairs.collect())?.join("&");
        let rest = if others.is_empty() { address.into() } else { format!("{address}?{others}") };
        Ok((rest, options))
    }

    /// Returns the pairs that are the driver's. Of an option that is repeated, the last counts.
    fn take<'a>(&mut self, pairs: Vec<Pair<'a>>) -> Result<Vec<&'a str>, String> {
        let mut others = Vec::new();
        for pair in pairs {
            match pair.key {
                "sslmode" => self.mode = Some(pair.value),
                "sslrootcert" => self.root_certificate = pair.path()?,
                "sslcert" => self.certificate = pair.path()?,
                "sslkey" => self.key = pair.path()?,
                "sslcrl" => self.list_file = pair.path()?,
                "sslcrldir" => self.list_folder = pair.path()?,
                // Only an encrypted key needs it, and such a key has an error of its own.
                "sslpassword" => {}
                _ => others.push(pair.text),
            }
        }
        Ok(others)
    }
}

impl Pair<'_> {
    /// Errors quote paths, so this refuses the values that are no path and may hold a secret.
    fn path(&self) -> Result<Option<PathBuf>, String> {
        if self.value.contains("-----BEGIN") {
            return Err(format!("{} must name a file; move its PEM text into one", self.key));
        }
        if self.key == "sslkey" && self.value.contains(':') {
            return Err("an sslkey with a colon names an OpenSSL engine, which is not supported; \
                        name a key file whose path has no colon"
                .into());
        }
        Ok((!self.value.is_empty()).then(|| self.value.clone().into()))
    }
}

/// Splits `key=value` words. `None` if they are malformed.
fn words(connection: &str) -> Option<Vec<Pair<'_>>> {
    let mut pairs = Vec::new();
    let mut rest = connection.trim_start();
    while !rest.is_empty() {
        let (key, after_key) = rest.split_once('=')?;
        let (value, after_value) = leading_value(after_key.trim_start())?;
        let text = &rest[..rest.len() - after_value.len()];
        pairs.push(Pair { text, key: key.trim_end(), value });
        rest = after_value.trim_start();
    }
    Some(pairs)
}

/// Reads a value that is bare or in single quotes, where a backslash escapes the next character.
/// Also returns the text after it.
fn leading_value(text: &str) -> Option<(String, &str)> {
    let is_quoted = text.starts_with('\'');
    let mut characters = text[usize::from(is_quoted)..].chars();
    let mut value = String::new();
    loop {
        let rest = characters.as_str();
        match characters.next() {
            None if is_quoted => return None,
            None => return Some((value, rest)),
            Some('\\') => value.extend(characters.next()),
            Some('\'') if is_quoted => return Some((value, characters.as_str())),
            Some(space) if space.is_whitespace() && !is_quoted => return Some((value, rest)),
            Some(other) => value.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_is_taken_from_either_form() {
        for (connection, rest, list_file) in [
            ("postgres://h/d?sslcrl=%2Fa%20b&x=1", "postgres://h/d?x=1", Some("/a b")),
            ("postgres://h/d?sslcrl=a&sslcrl=b", "postgres://h/d", Some("b")),
            ("postgres://h/d?sslcrl=", "postgres://h/d", None),
            ("postgres://u:sslcrl=a@h/d", "postgres://u:sslcrl=a@h/d", None),
            ("host=h sslcrl = '/a b' user=u", "host=h user=u", Some("/a b")),
            (r"sslcrl=a\ b sslcrl='it\'s' host=h", "host=h", Some("it's")),
            ("host=h sslcrl=''", "host=h", None),
            ("password='a sslcrl=b' host=h", "password='a sslcrl=b' host=h", None),
            ("password=x://y?z sslcrl=a", "password=x://y?z", Some("a")),
            ("host=h sslcrl='a", "host=h sslcrl='a", None),
        ] {
            let options = TlsOptions { list_file: list_file.map(Into::into), ..Default::default() };
            assert_eq!(TlsOptions::take_from(connection), Ok((rest.into(), options)));
        }
    }

    #[test]
    fn a_value_that_is_no_path_is_refused_and_not_quoted() {
        for connection in [
            "sslkey='-----BEGIN PRIVATE KEY----- hunter2'",
            "postgres://h/d?sslcert=-----BEGIN%20hunter2",
            "sslkey=pkcs11:pin-value=hunter2",
        ] {
            assert!(!TlsOptions::take_from(connection).unwrap_err().contains("hunter2"));
        }
    }
}
