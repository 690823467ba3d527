mod associations;
mod audit;
mod capture;
mod deploys;
mod faults;
mod helpers;
mod indexes;
mod keys;
mod local;
mod prefetch;
mod races;
mod relay;
mod scopes;
mod stampedes;
mod transactions;
mod trees;

use super::world;
