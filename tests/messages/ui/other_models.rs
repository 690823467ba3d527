include!("schema.in");

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_has_many(notes: Note, embed)]
pub struct Post {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_has_many(notes: Note, foreign_key = id, order(position))]
pub struct Sorted {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_has_many(notes: Note, through = Note, foreign_key = id, target_key = (id, body))]
pub struct Joined {
    id: i32,
    title: String,
}
