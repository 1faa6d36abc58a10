//! What may be shown of `peer`. It can hold a password, and libpq's errors repeat what they cannot parse.

/// The options of a connection string that say where it leads.
const SHOWN: [&str; 6] = ["host", "hostaddr", "port", "dbname", "user", "service"];

pub struct Address {
    /// For messages and the log.
    pub label: String,
    /// Seconds.
    pub connect_timeout: Option<u64>,
    /// `None` if the text is malformed, so that any part of it may be a password.
    passwords: Option<Vec<String>>,
}

impl Address {
    /// `is_server` says that a foreign server has this name.
    pub fn new(peer: &str, is_server: bool) -> Address {
        let is_name = is_server || peer.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
        if is_name {
            return Address { label: peer.into(), connect_timeout: None, passwords: Some(Vec::new()) };
        }
        let uri = peer.strip_prefix("postgresql://").or_else(|| peer.strip_prefix("postgres://"));
        let Some(options) = uri.map_or_else(|| keywords(peer), uri_options) else {
            return Address { label: "(a malformed connection string)".into(), connect_timeout: None, passwords: None };
        };
        let shown = options
            .iter()
            .filter(|(name, _)| SHOWN.contains(&name.as_str()))
            .map(|(name, value)| format!("{name}={value}"));
        let secret = options.iter().filter(|(name, value)| name.contains("password") && !value.is_empty());
        let timeout = options.iter().rfind(|(name, _)| name == "connect_timeout");
        Address {
            label: shown.collect::<Vec<_>>().join(" "),
            connect_timeout: timeout.and_then(|(_, seconds)| seconds.parse().ok()).filter(|&seconds| seconds > 0),
            passwords: Some(secret.map(|(_, value)| value.clone()).collect()),
        }
    }

    /// libpq's account of a failed connection, unless it might give a password away.
    pub fn reason(&self, detail: &str) -> String {
        if detail.starts_with("missing \"=\"") && self.passwords.is_some() {
            return "no foreign server has this name".into();
        }
        let parsed = ["connection to server", "could not translate"].iter().any(|start| detail.starts_with(start));
        match &self.passwords {
            Some(passwords) if parsed || passwords.is_empty() && !detail.contains("://") => {
                passwords.iter().fold(detail.into(), |detail: String, password| detail.replace(password, "***"))
            }
            _ => "it is no valid connection string (the details are withheld, as they may hold a password)".into(),
        }
    }
}

/// `name=value` pairs, as libpq reads them.
fn keywords(mut text: &str) -> Option<Vec<(String, String)>> {
    let mut options = Vec::new();
    while !text.trim().is_empty() {
        let (name, rest) =
            text.split_once('=').filter(|(name, _)| name.trim().chars().all(|c| c.is_ascii_lowercase() || c == '_'))?;
        let (quoted, mut value) = (rest.trim_start().starts_with('\''), String::new());
        let mut chars = rest.trim_start()[usize::from(quoted)..].chars();
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some(c) if if quoted { c == '\'' } else { c.is_whitespace() } => break,
                Some(c) => value.push(c),
                None if quoted => return None,
                None => break,
            }
        }
        // "user= password=x" gives the password to the user.
        if value.contains("password") && !name.contains("password") {
            return None;
        }
        options.push((name.trim().into(), value));
        text = chars.as_str();
    }
    Some(options)
}

/// The parts of a URI after its scheme. A password with an unescaped `@` or `/` would be taken for the host.
fn uri_options(uri: &str) -> Option<Vec<(String, String)>> {
    let (credentials, place) = uri.split_once('@').unwrap_or(("", uri));
    let (place, query) = place.split_once('?').unwrap_or((place, ""));
    let ((user, password), (host, database)) =
        (credentials.split_once(':').unwrap_or((credentials, "")), place.split_once('/').unwrap_or((place, "")));
    let port_is_number = |host: &str| {
        host.rsplit(']')
            .next()
            .and_then(|rest| rest.split_once(':'))
            .is_none_or(|(_, port)| port.parse::<u16>().is_ok())
    };
    if place.contains('@') || credentials.contains(['/', '?']) || !host.split(',').all(port_is_number) {
        return None;
    }
    let parts = [("host", host), ("dbname", database), ("user", user), ("password", password)].into_iter();
    let options = parts.chain(query.split('&').filter_map(|option| option.split_once('=')));
    Some(options.filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name.into(), value.into())).collect())
}
