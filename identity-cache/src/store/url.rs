//! What can be told from a store URL without parsing the whole of it.

/// The protocol that a URL asks for.
pub(super) enum Kind {
    Memcached,
    Redis,
}

/// The kind of store that a scheme such as `rediss+cluster` names.
pub(super) fn kind_of(scheme: &str) -> Option<Kind> {
    match scheme.split('+').next()? {
        "memcache" | "memcached" | "memcaches" => Some(Kind::Memcached),
        "redis" | "rediss" | "valkey" | "valkeys" => Some(Kind::Redis),
        _ => None,
    }
}

pub(super) fn is_tls(scheme: &str) -> bool {
    matches!(scheme.split_once('+').unwrap_or((scheme, "")), ("memcaches" | "rediss" | "valkeys", _) | (_, "tls"))
}

/// The URL without the places where a password can stand.
pub(crate) fn redact(url: &str) -> String {
    let scheme_ends = url.find("://").filter(|at| !url[..*at].contains([':', '@', '?']));
    let (scheme, rest) = url.split_at(scheme_ends.map_or(0, |at| at + 3));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    // An `@` may also stand in a password among the options.
    let after_options = url.find('?').is_some_and(|at| url[at..].contains('@'));
    let place = if after_options { "" } else { rest.split('?').next().unwrap_or(rest) };
    format!("{scheme}{user}{place}")
}
