//! What may be shown of `peer`. It can hold a password, and libpq's errors repeat what they cannot parse.

use super::libpq::{Conninfo, text_of};

/// The options of a connection string that say where it leads.
const SHOWN: [&str; 6] = ["host", "hostaddr", "port", "dbname", "user", "service"];

pub struct Destination {
    /// For messages and the log.
    pub label: String,
    disclosure: Disclosure,
}

/// How much of libpq's account of a failure can be repeated.
enum Disclosure {
    /// All but these passwords.
    Without(Vec<String>),
    /// Nothing, since any part of the text may be a password.
    Nothing,
    /// Nothing, since the text was not meant for libpq.
    NoSuchServer,
}

impl Destination {
    /// A foreign server, with its options if the role may use it.
    pub fn of_server(name: &str, options: Option<&Conninfo>) -> Destination {
        Destination { label: name.into(), disclosure: Disclosure::Without(options.map(passwords).unwrap_or_default()) }
    }

    /// Any other text, with its options if libpq can parse it.
    pub fn of_text(peer: &str, options: Option<&Conninfo>) -> Destination {
        let malformed = |disclosure| Destination { label: "(a malformed connection string)".into(), disclosure };
        match options {
            Some(options) if may_have_spilt_a_password(peer, options) => malformed(Disclosure::Nothing),
            Some(options) => {
                let shown = SHOWN.iter().filter_map(|name| Some(format!("{name}={}", text_of(options.get(name)?))));
                Destination {
                    label: shown.collect::<Vec<_>>().join(" "),
                    disclosure: Disclosure::Without(passwords(options)),
                }
            }
            None if peer.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c)) => {
                Destination { label: peer.into(), disclosure: Disclosure::NoSuchServer }
            }
            None if is_only_harmless_pairs(peer) => malformed(Disclosure::Without(Vec::new())),
            None => malformed(Disclosure::Nothing),
        }
    }

    /// libpq's account of a failed connection, unless it might give a password away.
    pub fn reason(&self, detail: &str) -> String {
        match &self.disclosure {
            Disclosure::Without(passwords) => {
                passwords.iter().fold(detail.into(), |detail: String, password| detail.replace(password, "***"))
            }
            Disclosure::Nothing => {
                "it is no valid connection string (the details are withheld, as they may hold a password)".into()
            }
            Disclosure::NoSuchServer => "no foreign server has this name".into(),
        }
    }
}

fn passwords(options: &Conninfo) -> Vec<String> {
    let secrets = options.given().filter(|(setting, value)| setting.is_secret && !value.is_empty());
    secrets.map(|(_, value)| text_of(value)).collect()
}

/// Whether a slip may have made libpq take a password, or a part of one, for something that is shown.
fn may_have_spilt_a_password(peer: &str, options: &Conninfo) -> bool {
    // "user= password=x" gives the password to the user.
    let swallows_one = |value: &[u8]| {
        let value = text_of(value);
        options.0.iter().any(|setting| setting.is_secret && value.contains(&format!("{}=", setting.name)))
    };
    // In a URI, a password with an unescaped `@`, `/` or `?` ends early, and one with no host after it is a port.
    let uri = peer.strip_prefix("postgresql://").or_else(|| peer.strip_prefix("postgres://"));
    let is_cut_short = uri.is_some_and(|uri| {
        let (place, query) = uri.split_once('?').unwrap_or((uri, ""));
        let has_stray_at = place.rsplit_once('@').is_some_and(|(credentials, _)| credentials.contains(['@', '/']));
        let query_is_credentials = !place.contains(['@', '/']) && query.contains('@');
        let is_port = |port: &str| port.is_empty() || port.parse::<u16>().is_ok();
        has_stray_at
            || query_is_credentials
            || !text_of(options.get("port").unwrap_or_default()).split(',').all(is_port)
    });
    is_cut_short || options.given().any(|(setting, value)| !setting.is_secret && swallows_one(value))
}

/// Whether all that libpq can object to is the name of an option, and no password is near.
fn is_only_harmless_pairs(peer: &str) -> bool {
    peer.split_whitespace().all(|pair| {
        pair.split_once('=').is_some_and(|(name, _)| {
            let is_secret = name.contains("password") || name.contains("secret");
            name.chars().all(|c| c.is_ascii_lowercase() || c == '_') && !is_secret
        })
    })
}
