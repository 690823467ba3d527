//! Races the cache against the alternatives. `scripts/bench` runs it.

mod contests;
mod crowd;
mod fleet;
mod load;
mod pages;
mod queries;
mod race;
mod report;
mod rivals;
mod service;
mod writes;

use std::path::Path;
use std::time::Duration;

use identity_cache_bench::Result;
use identity_cache_test_servers::{Proxy, server_url};

const USAGE: &str =
    "usage: bench ratios|service FILE [DELAY_MICROSECONDS] | bench pages FILE | bench load|writes|fleet";

/// The way to the servers, which may lead through proxies.
pub struct Network {
    delay: Duration,
    proxies: Vec<Proxy>,
}

impl Network {
    fn reach(&mut self, url: &str) -> String {
        if self.delay.is_zero() {
            return url.into();
        }
        let server = address(url);
        self.proxies.push(Proxy::delaying(server, self.delay));
        url.replace(server, &self.proxies[self.proxies.len() - 1].address)
    }

    fn server(&mut self, variable: &str) -> String {
        self.reach(&server_url(variable))
    }
}

fn address(url: &str) -> &str {
    let authority = url.split('/').nth(2).unwrap_or(url);
    authority.rsplit('@').next().unwrap_or(authority)
}

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [part @ ("ratios" | "service"), file, delay @ ..] => {
            let delay = Duration::from_micros(delay.first().map_or(Ok(0), |delay| delay.parse())?);
            let run = if *part == "ratios" { contests::run } else { service::run };
            let outcomes = run(&mut Network { delay, proxies: Vec::new() })?;
            if *part == "service" {
                std::fs::write(Path::new(file).with_extension("svg"), report::chart(&outcomes)?)?;
            }
            report::write(&outcomes, file.as_ref())
        }
        ["pages", file] => report::write(&pages::run()?, file.as_ref()),
        ["fleet"] => fleet::run(),
        ["member", url, store, caches] => fleet::member(url, store, caches.parse()?),
        ["load"] => load::run(),
        ["writes"] => writes::run(),
        _ => Err(USAGE.into()),
    }
}
