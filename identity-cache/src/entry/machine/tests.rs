use super::Step;
use super::stage::Took::{Done, Load, Send, Sleep};
use super::stage::{SECOND, Stage, keyspace};
use crate::entry::{Lease, Mode};
use crate::error::Error;
use crate::store::{Command, Fault, Response, When};

#[test]
fn a_miss_leases_loads_and_fills_and_a_hit_takes_one_exchange() {
    let stage = Stage::new(Lease::new());
    assert_eq!(stage.reader().run_to(Done), [Send, Send, Load, Send]);
    let mut reader = stage.reader();
    assert_eq!(reader.run_to(Done), [Send]);
    assert_eq!(reader.value.0, Some(1));
}

#[test]
fn after_a_miss_the_next_reader_asks_for_its_lease_at_once() {
    let stage = Stage::new(Lease::new());
    stage.reader().finish();
    stage.expire();
    assert_eq!(stage.reader().run_to(Done), [Send, Load, Send]);
}

#[test]
fn a_reader_waits_for_the_lease_of_another() {
    let stage = Stage::new(Lease::new());
    let mut first = stage.reader();
    first.run_to(Load);
    let mut second = stage.reader();
    assert_eq!(second.run_to(Sleep), [Send]);
    first.finish();
    assert_eq!(second.finish(), Some(1));
    assert_eq!(stage.queries.get(), 1);
}

#[test]
fn a_refused_fill_goes_to_those_who_waited_and_to_nobody_else() {
    let stage = Stage::new(Lease::new());
    let mut filler = stage.reader();
    filler.run_to(Load);
    let mut waiter = stage.reader();
    waiter.run_to(Sleep);
    stage.row.set(2);
    stage.expire();
    filler.finish();

    assert_eq!(waiter.run_to(Done), [Send]);
    assert_eq!(waiter.value.0, Some(1));
    assert_eq!(stage.reader().finish(), Some(2));
}

#[test]
fn a_lease_that_runs_out_is_taken_over_for_twice_as_long() {
    let stage = Stage::new(Lease::new().time(SECOND));
    stage.reader().run_to(Load);
    stage.clock.advance(SECOND);
    assert!(!stage.reader().run_to(Load).contains(&Sleep));
    stage.clock.advance(SECOND);
    assert_eq!(stage.reader().run_to(Sleep), [Send]);
    stage.clock.advance(SECOND);
    assert!(!stage.reader().run_to(Load).contains(&Sleep));
}

#[test]
fn a_wait_that_runs_out_loads_and_stores_nothing_or_fails() {
    for fails in [false, true] {
        let stage = Stage::new(Lease::new().time(60 * SECOND).wait(SECOND).fail_on_timeout(fails));
        stage.reader().run_to(Load);
        let mut waiter = stage.reader();
        waiter.run_to(Sleep);
        stage.clock.advance(SECOND);
        waiter.run_to(Send);
        if fails {
            assert!(matches!(waiter.try_step(), Err(Error::LeaseTimeout)));
        } else {
            assert_eq!(waiter.run_to(Done), [Load]);
        }
    }
}

#[test]
fn a_release_deletes_only_the_readers_own_lease() {
    let stage = Stage::new(Lease::new());
    let mut first = stage.reader();
    first.run_to(Load);
    stage.expire();
    let mut second = stage.reader();
    second.run_to(Load);
    for (reader, expected) in [(first, 0), (second, 1)] {
        let leases = reader.machine.open_leases();
        assert_eq!(leases.deletes(stage.send(&leases.gets())).len(), expected);
    }
}

#[test]
fn a_store_that_fails_costs_one_exchange() {
    let stage = Stage::new(Lease::new());
    let mut reader = stage.reader();
    let Ok(Step::Send(commands)) = reader.machine.next_step() else { panic!("it did not look") };
    let failures = vec![Response::Failed(Fault::TimedOut); commands.len()];
    reader.machine.handle_responses(&failures, &mut reader.value);
    assert_eq!(reader.run_to(Done), [Load]);
}

#[test]
fn a_store_that_loses_every_lease_is_given_up_on() {
    let stage = Stage::new(Lease::new());
    let mut reader = stage.reader();
    let mut looks = 0;
    while let Ok(Step::Send(commands)) = reader.machine.next_step() {
        let responses = vec![Response::Missing; commands.len()];
        reader.machine.handle_responses(&responses, &mut reader.value);
        looks += 1;
        assert!(looks < 100);
    }
    reader.load();
    assert_eq!(reader.run_to(Done), []);
}

#[test]
fn garbage_is_replaced() {
    let stage = Stage::new(Lease::new());
    stage.send(&[Command::put(stage.lookup.key.clone(), "garbage".into(), SECOND, When::Always)]);
    assert_eq!(stage.reader().finish(), Some(1));
    assert_eq!(stage.reader().run_to(Done), [Send]);
}

#[test]
fn two_builds_keep_their_own_values_and_one_expiry_ends_both() {
    let stage = Stage::new(Lease::new());
    let other_build = keyspace(2);
    for row in [1, 2] {
        stage.row.set(row);
        stage.expire();
        for _ in 0..3 {
            assert_eq!(stage.reader().finish(), Some(row));
            assert_eq!(stage.reader_of(&other_build, Mode::Fill).finish(), Some(row));
        }
    }
    assert_eq!(stage.queries.get(), 4);
}

#[test]
fn the_modes_that_do_not_fill_take_no_lease() {
    let stage = Stage::new(Lease::new());
    assert_eq!(stage.reader_of(&stage.keyspace, Mode::ReadOnly).run_to(Done), [Send, Load]);
    assert_eq!(stage.reader_of(&stage.keyspace, Mode::Peek).run_to(Done), [Send]);
    assert!(matches!(stage.send(&[Command::get(stage.lookup.key.clone())])[..], [Response::Missing]));
}
