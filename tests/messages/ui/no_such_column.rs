include!("schema.in");

#[derive(IdentityCache)]
#[cache_index(titel)]
pub struct Post {
    id: i32,
    title: String,
}
