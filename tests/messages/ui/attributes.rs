include!("schema.in");

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index]
pub struct Post0 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title, limit = "ten")]
pub struct Post1 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title, unique = true)]
pub struct Post2 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title, sort(id))]
pub struct Post3 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title, title)]
pub struct Post4 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title, order(id down))]
pub struct Post5 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(id)]
pub struct Post6 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(title)]
#[cache_index(title, unique)]
pub struct Post7 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_attribute(title, id)]
pub struct Post8 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_attribute(title, by = id)]
pub struct Post9 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_attribute(id, by(title))]
pub struct Post10 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[cache_all(rows = 5)]
pub struct Post11 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[identity_cache(ttl = "6 weeks")]
pub struct Post12 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[identity_cache(ttl = 60)]
pub struct Post13 {
    id: i32,
    title: String,
}

#[derive(IdentityCache)]
#[diesel(table_name = posts)]
#[identity_cache(expiry)]
pub struct Post14 {
    id: i32,
    title: String,
}
