mod definitions;
mod fields;
mod indexes;
mod joins;
mod keys;
mod lists;
mod named_tables;
mod queries;
mod query_differential;
mod selections;
mod writes;

use super::world;
