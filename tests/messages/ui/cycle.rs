include!("schema.in");

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_has_one(blog: Blog, embed)]
pub struct Post {
    id: i32,
    title: String,
    blog_id: i32,
}

#[derive(IdentityCache)]
#[cache_has_many(posts: Post, embed)]
pub struct Blog {
    id: i32,
    post_id: i32,
}
