//! A program that links no model, as a deploy's tool may be: `no_models prune|check SQLITE_FILE`.

use diesel::prelude::*;
use identity_cache::{Cache, capture};

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, step, database] = &arguments[..] else { panic!("too few arguments") };
    let mut plain = SqliteConnection::establish(database).unwrap();
    if step == "prune" {
        println!("{:?}", capture::prune(&mut plain));
    } else {
        let report = capture::check(&Cache::builder().capture(true).build().unwrap(), &mut plain).unwrap();
        println!("ok: {}\n{report}", report.is_ok());
    }
}
