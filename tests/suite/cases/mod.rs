mod associations;
mod audit;
mod capture;
mod deploys;
mod faults;
mod helpers;
mod in_process;
mod indexes;
mod keys;
mod local;
mod prefetch;
mod races;
mod relay;
mod scopes;
mod stampedes;
// On the blocking front, `after_commit` returns the unit that `go` is then called on.
#[allow(clippy::unit_arg)]
mod transactions;
mod trees;

use super::world;
