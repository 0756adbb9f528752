//! The HTTP client.

use std::path::Path;
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::tls::{authorities, provider};

/// An HTTP client for `url` that returns every status as it came.
pub fn client(
    url: &Uri,
    ca_file: Option<&Path>,
    timeout: Duration,
) -> Result<ureq::config::Config, String> {
    let mut tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider());
    if url.scheme_str() == Some("https") {
        let authorities = authorities(ca_file)?;
        tls = tls.root_certs(RootCerts::from(
            authorities.iter().map(|der| Certificate::from_der(der).to_owned()),
        ));
    }
    // A redirect would turn a POST into a GET, whose 200 would pass for a delivery.
    Ok(ureq::Agent::config_builder()
        .tls_config(tls.build())
        .timeout_global(Some(timeout))
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None)
        .user_agent(concat!("tandemd/", env!("CARGO_PKG_VERSION")))
        .input_buffer_size(16 << 10)
        .output_buffer_size(32 << 10)
        .build())
}

/// Undoes a URL's percent-encoding.
pub fn unescape(text: &str) -> String {
    // The form parser would read these three as syntax.
    let guarded = text.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
    form_urlencoded::parse(guarded.as_bytes()).map(|(text, _)| text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_unescaped() {
        assert_eq!(unescape("me:p%40ss+w=rd&"), "me:p@ss+w=rd&");
    }
}
