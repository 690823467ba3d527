mod fields;
mod indexes;
mod keys;
mod lists;
mod selections;
mod writes;

use super::world;
mod queries;
mod query_differential;
