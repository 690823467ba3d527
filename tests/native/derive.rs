//! What the derive's output asks of the code around it.

mod schema {
    diesel::table! { crates { id -> Integer, r#type -> Text, source -> Nullable<Text> } }
    diesel::table! { slats { id -> BigInt, crate_id -> Integer } }
}

#[deny(missing_docs, clippy::pedantic, unused, unreachable_pub)]
#[no_implicit_prelude]
mod with_no_imports {
    /// Names that the output must not lean on.
    #[allow(dead_code)]
    struct Option;
    #[allow(dead_code)]
    struct Vec;
    #[allow(dead_code)]
    struct Result;

    #[derive(::identity_cache::IdentityCache)]
    #[diesel(table_name = super::schema::crates)]
    #[cache_index(r#type, source)]
    #[cache_attribute(source, by(r#type))]
    #[cache_has_many(slats: Slat, embed)]
    #[cache_has_one(first: Slat)]
    #[cache_all]
    pub(super) struct Crate {
        id: i32,
        r#type: ::std::string::String,
        source: ::std::option::Option<::std::string::String>,
    }

    #[derive(::identity_cache::IdentityCache)]
    #[diesel(table_name = super::schema::slats)]
    #[cache_belongs_to(holder: Crate)]
    struct Slat {
        id: i64,
        crate_id: i32,
    }
}

#[test]
fn a_model_needs_no_imports_and_no_other_derives() {
    use identity_cache::bounds::Model;
    assert_eq!(with_no_imports::Crate::description().name, "Crate");
}
