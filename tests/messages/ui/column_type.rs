include!("schema.in");

diesel::table! { events { id -> Integer, at -> Timestamp } }

#[derive(IdentityCache)]
#[cache_index(at)]
pub struct Event {
    id: i32,
}
