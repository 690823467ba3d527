//! The parts of a URL of memcached or Redis: `scheme[+mode]://[user:password@]hosts[/path][?options]`.

use percent_encoding::percent_decode_str;

use super::net::Security;
use super::url::is_tls;

/// A user and a password. This has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: String,
}

/// The parts of a store's URL.
pub(super) struct ServerUrl {
    /// What follows the `+` of the scheme, unless that is `unix` or `tls`.
    pub(super) mode: String,
    pub(super) login: Option<Login>,
    /// A list of `host:port`, or the path of a Unix socket.
    hosts: String,
    /// What follows the hosts and their `/`.
    pub(super) path: String,
    /// All but `ca_file`.
    pub(super) options: Vec<(String, String)>,
    pub(super) security: Security,
}

impl ServerUrl {
    pub(super) fn parse(scheme: &str, rest: &str) -> Result<Self, &'static str> {
        let mode = scheme.split_once('+').map_or("", |(_, mode)| mode);
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, rest) = match rest.rsplit_once('@').filter(|_| !rest.starts_with('/')) {
            Some((login, rest)) => (Some(login.split_once(':').unwrap_or((login, ""))), rest),
            None => (None, rest),
        };
        let is_unix = mode == "unix" || rest.starts_with('/');
        let (hosts, path) = if is_unix { (rest, "") } else { rest.split_once('/').unwrap_or((rest, "")) };
        if is_unix && (hosts.len() < 2 || !hosts.starts_with('/') || is_tls(scheme)) {
            return Err("a host is missing; a Unix socket is written `+unix:///path/to/socket`, and has no TLS");
        }
        let pair = |option: &str| {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            (name.to_owned(), decode(value))
        };
        let mut options: Vec<_> = options.split('&').filter(|option| !option.is_empty()).map(pair).collect();
        let ca_file = options.extract_if(.., |(name, _)| name == "ca_file" && is_tls(scheme)).last();
        Ok(Self {
            mode: if matches!(mode, "unix" | "tls") { "" } else { mode }.into(),
            login: login.map(|(user, password)| Login { user: decode(user), password: decode(password) }),
            hosts: if is_unix { decode(hosts) } else { hosts.into() },
            path: path.into(),
            options,
            security: match is_tls(scheme) {
                true => Security::tls(ca_file.as_ref().map(|(_, path)| path.as_str()))?,
                false => Security::Plain,
            },
        })
    }

    /// Each server's `host:port`, or the path of the one Unix socket.
    pub(super) fn addresses(&self, default_port: u16) -> Result<Vec<String>, &'static str> {
        if self.hosts.starts_with('/') { Ok(vec![self.hosts.clone()]) } else { addresses(&self.hosts, default_port) }
    }
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

/// Reads `host:port,host:port`. The order does not matter, and nor do repeats.
fn addresses(list: &str, default_port: u16) -> Result<Vec<String>, &'static str> {
    let one = |address: &str| {
        let address = address.trim().to_ascii_lowercase();
        if address.contains(['@', '/', '?', '#']) {
            return Err("a server is `host:port`, with no user, path or options");
        }
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => {
                let port = port.parse().ok().filter(|port| *port != 0);
                (host, port.ok_or("a port is a number from 1 to 65535")?)
            }
            _ => (address.as_str(), default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let valid = match bracketed {
            Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
            None => host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
        };
        if host.is_empty() || !valid {
            return Err("a host is missing or malformed (an IPv6 address goes in brackets)");
        }
        Ok(format!("{host}:{port}"))
    };
    let mut servers = list.split(',').map(one).collect::<Result<Vec<_>, _>>()?;
    servers.sort();
    servers.dedup();
    Ok(servers)
}
