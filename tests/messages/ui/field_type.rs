include!("schema.in");

pub struct Title(String);

#[derive(IdentityCache)]
pub struct Post {
    id: i32,
    title: Title,
}
