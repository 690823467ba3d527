//! The tables and models of the cases.

use std::sync::atomic::{AtomicI32, Ordering};

use bigdecimal::BigDecimal;
use chrono::{NaiveDate, NaiveDateTime, NaiveTime};
use diesel::dsl::sql;
use diesel::expression::SqlLiteral;
use diesel::prelude::*;
use diesel::sql_types::{Bool, Integer, Text};
use identity_cache::IdentityCache;
use identity_cache_tests::database::Engine;
use serde::{Deserialize, Serialize};

use crate::types::{Redacted, Role};

diesel::table! { teams { id -> Integer, name -> Text } }
diesel::table! {
    accounts {
        id -> Integer, team_id -> Nullable<Integer>, name -> Text, email -> Text, role -> Text, revoked -> Bool,
        token_hash -> Nullable<Binary>, deleted_at -> Nullable<Integer>,
    }
}
diesel::table! { codes (code) { code -> Text, team_id -> Integer } }
diesel::table! { zones (plan_id, id) { plan_id -> Integer, id -> Integer, serial -> Integer } }
diesel::table! { posts { id -> Integer, team_id -> Integer, score -> Nullable<Integer>, title -> Text } }
diesel::table! { pins { id -> Integer, team_id -> Integer, post_id -> Integer } }
diesel::table! { roster { id -> Integer, name -> Text } }
diesel::table! {
    samples {
        id -> Integer, role -> Text, secret -> Nullable<Text>, small -> SmallInt, big -> BigInt, ratio -> Double,
        flag -> Bool, body -> Binary, price -> Numeric, day -> Date, hour -> Time, moment -> Nullable<Timestamp>,
    }
}
diesel::joinable!(accounts -> teams (team_id));
diesel::allow_tables_to_appear_in_same_query!(accounts, teams);

pub fn script(engine: Engine) -> String {
    let (serial, bytes, moment, hour) = match engine {
        Engine::Postgres => ("SERIAL", "BYTEA", "TIMESTAMP", "TIME"),
        Engine::Mysql => ("INTEGER AUTO_INCREMENT", "VARBINARY(200)", "DATETIME(6)", "TIME"),
        Engine::Sqlite => ("INTEGER", "BLOB", "TEXT", "TEXT"),
    };
    format!(
        "CREATE TABLE teams (id INTEGER PRIMARY KEY, name VARCHAR(50) NOT NULL);
         CREATE TABLE accounts (id INTEGER PRIMARY KEY, team_id INTEGER, name VARCHAR(50) NOT NULL,
           email VARCHAR(50) NOT NULL UNIQUE, role VARCHAR(9) NOT NULL DEFAULT 'guest',
           revoked BOOLEAN NOT NULL DEFAULT FALSE, token_hash {bytes}, deleted_at INTEGER);
         CREATE TABLE codes (code VARCHAR(50) PRIMARY KEY, team_id INTEGER NOT NULL);
         CREATE TABLE zones (plan_id INTEGER, id INTEGER, serial INTEGER NOT NULL UNIQUE, PRIMARY KEY (plan_id, id));
         CREATE TABLE posts (id {serial} PRIMARY KEY, team_id INTEGER NOT NULL, score INTEGER,
           title VARCHAR(50) NOT NULL DEFAULT 'untitled');
         CREATE INDEX posts_of_team ON posts (team_id, id);
         CREATE TABLE pins (id INTEGER PRIMARY KEY, team_id INTEGER NOT NULL, post_id INTEGER NOT NULL);
         CREATE TABLE samples (id INTEGER PRIMARY KEY, role VARCHAR(9) NOT NULL, secret VARCHAR(99), small SMALLINT,
           big BIGINT, ratio DOUBLE PRECISION, flag BOOLEAN, body {bytes}, price NUMERIC(12, 2), day DATE,
           hour {hour}, moment {moment});
         CREATE VIEW roster AS SELECT id, name FROM accounts;
         INSERT INTO teams VALUES (1, 'Red'), (2, 'Blue');
         INSERT INTO accounts VALUES (1, 1, 'Ada', 'ada@x', 'admin', FALSE, NULL, NULL),
           (2, 1, 'Bob', 'bob@x', 'guest', TRUE, NULL, NULL), (3, 2, 'Ada', 'old@x', 'guest', FALSE, NULL, 7);
         INSERT INTO codes VALUES ('a', 1), ('b', 1);
         INSERT INTO zones VALUES (1, 7, 100), (2, 7, 200)"
    )
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, Queryable, Selectable)]
#[diesel(table_name = accounts)]
pub struct Standing {
    pub name: String,
    #[serde(skip)]
    pub revoked: bool,
}

/// Every field but its key would come back wrong through serde, or has none.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
#[cache_index(email, unique)]
#[cache_index(role)]
#[cache_attribute(email)]
pub struct Account {
    pub id: i32,
    #[diesel(embed)]
    pub standing: Standing,
    pub email: Redacted,
    pub role: Role,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(primary_key(code))]
#[cache_index(team_id)]
pub struct Code {
    pub code: Redacted,
    pub team_id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[cache_has_many(codes: Code)]
#[cache_has_many(members: LiveAccount, embed)]
pub struct Team {
    pub id: i32,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
pub struct PrivateContact {
    pub id: i32,
    #[diesel(select_expression = accounts::email)]
    pub contact: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
pub struct PublicContact {
    pub id: i32,
    #[diesel(select_expression = accounts::name)]
    pub contact: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
pub struct Derived {
    pub id: i32,
    #[diesel(select_expression = accounts::name.concat("!"), select_expression_type = diesel::dsl::Concat<accounts::name, &'static str>)]
    pub shout: String,
    #[diesel(select_expression = sql::<Text>("lower(name)"), select_expression_type = SqlLiteral<Text>)]
    pub whisper: String,
    #[diesel(select_expression = accounts::deleted_at.is_null())]
    pub is_live: bool,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
pub struct WithTeamName {
    pub id: i32,
    pub team_id: Option<i32>,
    #[diesel(embed)]
    pub standing: Standing,
    #[diesel(select_expression = sql::<Text>("(SELECT name FROM teams WHERE teams.id = team_id)"))]
    #[diesel(select_expression_type = SqlLiteral<Text>)]
    pub team_name: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = teams)]
#[cache_has_many(members: WithTeamName, foreign_key = team_id, embed)]
pub struct TeamOfNamed {
    pub id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
pub struct WithClock {
    pub id: i32,
    #[diesel(select_expression = sql::<Bool>("CURRENT_DATE IS NULL"), select_expression_type = SqlLiteral<Bool>)]
    pub is_due: bool,
}

#[derive(Debug, Clone, PartialEq, HasQuery, IdentityCache)]
#[diesel(table_name = accounts)]
#[diesel(base_query = accounts::table.filter(accounts::revoked.eq(false)).order(accounts::email.desc()))]
#[cache_index(name)]
pub struct LiveAccount {
    pub id: i32,
    pub team_id: Option<i32>,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, HasQuery, IdentityCache)]
#[diesel(table_name = accounts)]
#[diesel(base_query = accounts::table.inner_join(teams::table).filter(teams::id.gt(0_i32)))]
#[cache_index(name)]
pub struct Joined {
    pub id: i32,
    pub name: String,
    #[diesel(select_expression = teams::name)]
    pub team_name: String,
}

#[derive(Debug, Clone, PartialEq, HasQuery, IdentityCache)]
#[diesel(table_name = teams)]
#[diesel(base_query = teams::table.left_join(accounts::table).group_by(teams::id))]
pub struct Headcount {
    pub id: i32,
    #[diesel(select_expression = diesel::dsl::count(accounts::id.nullable()))]
    pub members: i64,
}

/// The first id that a [`Recent`] may have. It stands for a value from the application's clock.
pub static HORIZON: AtomicI32 = AtomicI32::new(0);

#[derive(Debug, Clone, PartialEq, HasQuery, IdentityCache)]
#[diesel(table_name = teams)]
#[diesel(base_query = teams::table.filter(teams::id.ge(HORIZON.load(Ordering::SeqCst))))]
#[diesel(base_query_type = diesel::dsl::Filter<teams::table, diesel::dsl::GtEq<teams::id, i32>>)]
pub struct Recent {
    pub id: i32,
}

/// Its key is `id` by Diesel's convention, which is not unique.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
pub struct Zone {
    pub plan_id: i32,
    pub id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = zones, primary_key(serial))]
pub struct ZoneBySerial {
    pub serial: i32,
    pub plan_id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = roster)]
pub struct RosterLine {
    pub id: i32,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
#[cache_index(email, unique)]
pub struct Login {
    pub id: i32,
    pub team_id: Option<i32>,
    #[identity_cache(secret)]
    pub email: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = teams)]
#[cache_has_many(logins: Login, foreign_key = team_id, embed)]
pub struct TeamOfLogins {
    pub id: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable)]
#[diesel(table_name = accounts)]
pub struct Identity {
    pub id: i32,
    pub email: Redacted,
    pub team_id: Option<i32>,
    pub name: String,
}

/// Its key and one indexed column are in an embedded struct, and it does not load the others.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = accounts)]
#[identity_cache(columns(identity.email: Redacted, identity.team_id: Option<i32>))]
#[cache_index(email, unique)]
#[cache_index(token_hash, unique)]
#[cache_index(name, unique, filter(deleted_at == None))]
#[cache_index(lower(name))]
#[cache_belongs_to(team: Team)]
#[allow(clippy::duplicated_attributes, reason = "it takes each `unique` for the same attribute")]
pub struct Resource {
    #[diesel(embed)]
    pub identity: Identity,
    pub revoked: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Queryable, Selectable, IdentityCache)]
#[cache_index(team_id)]
pub struct Post {
    pub id: i32,
    pub team_id: i32,
    pub score: Option<i32>,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = posts)]
#[cache_index(team_id, order(id desc), limit = 2)]
#[cache_index(title, order(score desc))]
#[cache_index(lower(title), order(team_id desc, id desc))]
pub struct TitledPost {
    pub id: i32,
    pub team_id: i32,
    pub title: String,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
pub struct Pin {
    pub id: i32,
    pub team_id: i32,
    pub post_id: i32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = teams)]
#[cache_has_many(latest: Post, foreign_key = team_id, embed, order(id desc), limit = 2)]
#[cache_has_one(first: Post, foreign_key = team_id, embed)]
#[cache_has_many(pinned: Post, through = Pin, foreign_key = team_id, target_key = post_id, limit = 3)]
#[cache_has_many(posts: Post, foreign_key = team_id, order(score))]
pub struct Blog {
    pub id: i32,
    pub name: String,
}

/// One field of each common kind. `role` makes the whole row be stored as the database sent it.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, Insertable, AsChangeset, IdentityCache)]
#[diesel(treat_none_as_null = true)]
#[cache_index(role)]
#[cache_attribute(secret)]
pub struct Sample {
    pub id: i32,
    pub role: Role,
    pub secret: Option<Redacted>,
    pub small: i16,
    pub big: i64,
    pub ratio: f64,
    pub flag: bool,
    pub body: Vec<u8>,
    pub day: NaiveDate,
    pub hour: NaiveTime,
    pub moment: Option<NaiveDateTime>,
}

/// The same columns through serde, and the rest of the kinds of field.
#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = samples)]
pub struct PlainSample {
    pub id: i32,
    pub secret: Option<String>,
    pub ratio: f64,
    pub body: Vec<u8>,
    pub price: BigDecimal,
    pub moment: Option<NaiveDateTime>,
    #[diesel(select_expression = sql::<Integer>("small + 1"), select_expression_type = SqlLiteral<Integer>)]
    pub next: i32,
}

#[derive(Debug, Clone, PartialEq, Queryable, Selectable, IdentityCache)]
#[diesel(table_name = samples)]
pub struct NestedSample {
    #[diesel(embed)]
    pub sample: Sample,
    pub price: BigDecimal,
}
