include!("schema.in");

#[derive(IdentityCache)]
pub struct Pair(i32, i32);

#[derive(IdentityCache)]
pub struct Post<'a> {
    id: i32,
    title: &'a str,
}

#[derive(IdentityCache)]
pub struct Blog {
    post_id: i32,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
pub struct Marked {
    id: i32,
    #[cache_index(unique)]
    title: String,
}
