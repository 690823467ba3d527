include!("schema.in");

pub struct Part;

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
pub struct TwoParts {
    #[diesel(embed)]
    one: Part,
    #[diesel(embed)]
    other: Part,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[identity_cache(columns(id: i64, part.title))]
#[cache_index(title, unique, limit = 2)]
#[cache_index(lower(title, id))]
#[cache_index(blog_id, limit = 0)]
#[cache_has_one(note: Note, limit = 1)]
#[cache_belongs_to(note: Note, embed)]
pub struct Misdeclared {
    id: i32,
    #[identity_cache(ttl = "1h")]
    title: String,
}
