//! Which types serde brings back exactly as they were.
//!
//! An application's own `Serialize` may skip a field or hide a secret, and nothing can tell that from
//! outside. So only types that are named here are trusted. Any other is kept as the database sent it.
//!
//! Types are identified by `type_name`, which sees through aliases. If a compiler ever spelled a name differently, the
//! type would be kept as the database sent it, which is slower but still correct.

const PRIMITIVES: [&str; 15] =
    ["bool", "char", "str", "f32", "f64", "i8", "i16", "i32", "i64", "isize", "u8", "u16", "u32", "u64", "usize"];

/// How the paths of trusted types begin. Each of a type's parameters must be trusted too.
const TRUSTED: [&str; 18] = [
    "alloc::borrow::Cow",
    "alloc::boxed::Box",
    "alloc::string::String",
    "alloc::sync::Arc",
    "alloc::vec::Vec",
    "core::net::",
    "core::ops::range::",
    "core::time::Duration",
    "std::time::SystemTime",
    "chrono::",
    "ipnet::",
    "ipnetwork::",
    "jiff::",
    "time::",
    "uuid::",
    "core::num::nonzero::",
    OPTION,
    JSON,
];
const OPTION: &str = "core::option::Option";
const JSON: &str = "serde_json::value::Value";
pub(super) const DECIMAL: &str = "bigdecimal::BigDecimal";

/// Whether serde is faithful to the type called `name`. `also` is the path of one more type to trust.
pub(super) fn is_faithful(name: &str, also: Option<&str>) -> bool {
    let paths = name.split(|c: char| !c.is_alphanumeric() && !matches!(c, '_' | ':'));
    // Array lengths, and the `_` of a lifetime, are no types.
    let paths: Vec<&str> = paths.filter(|path| path.starts_with(char::is_alphabetic)).collect();
    let trusted = |path: &&str| {
        PRIMITIVES.contains(path) || also == Some(path) || TRUSTED.iter().any(|start| path.starts_with(start))
    };
    // MessagePack has one nil for `None`, `Some(None)` and JSON's null.
    let mut inside_option = paths.iter().skip_while(|path| **path != OPTION);
    let has_two_nils = inside_option.any(|path| *path == JSON) || paths.windows(2).any(|pair| pair == [OPTION; 2]);
    paths.iter().all(trusted) && !has_two_nils
}

#[cfg(test)]
mod tests {
    use std::any::type_name;
    use std::ops::Bound;

    fn is_faithful<T>() -> bool {
        super::is_faithful(type_name::<T>(), None)
    }

    #[test]
    fn a_type_is_trusted_only_if_all_its_parts_are() {
        struct Own;
        assert!(is_faithful::<(Option<i32>, Option<String>, [u8; 6])>());
        assert!(is_faithful::<(Bound<uuid::Uuid>, std::time::SystemTime, serde_json::Value)>());
        assert!(is_faithful::<(std::borrow::Cow<'static, str>, std::net::IpAddr)>());
        assert!(!is_faithful::<Own>());
        assert!(!is_faithful::<Vec<(i32, Own)>>());
        assert!(!is_faithful::<Option<Option<i32>>>());
        assert!(!is_faithful::<Option<Box<serde_json::Value>>>());
    }
}
