//! Reading your own writes through another process.

use identity_cache::Position;

use super::support::*;

#[test]
fn a_fetch_behind_a_position_sees_the_write_and_a_position_that_is_applied_costs_nothing() {
    for_each_engine!(|engine, C| {
        let (db, clock) = (captured(engine), TestClock::new());
        let (reader, probe) = process::<C>(&db, drowsy(&clock));
        let mut writer = connect::<C>(&db, &drowsy(&clock).build().unwrap());
        assert_eq!(score(&reader), 0);
        writer.run("UPDATE users SET score = 1");
        let earlier = Position::current(&writer).unwrap();
        writer.run("UPDATE users SET score = 2");
        let later: Position = Position::current(&writer).unwrap().to_string().parse().unwrap();
        assert_eq!(score(&reader), 0);

        reader.cache().catch_up_to(later);
        assert_eq!(score(&reader), 2);
        probe.take();
        [earlier, later].into_iter().for_each(|position| reader.cache().catch_up_to(position));
        assert_eq!((score(&reader), probe.take()), (2, Vec::new()));
    });
}

#[test]
fn a_position_covers_a_commit_that_moves_no_end() {
    for_each_engine!(|engine, C| {
        if engine != Engine::Sqlite {
            let (db, clock) = (captured(engine), TestClock::new());
            let [reader, writer] = [(); 2].map(|()| connect::<C>(&db, &drowsy(&clock).build().unwrap()));
            let mut slow: C = plain(&db);
            slow.run("BEGIN; UPDATE users SET score = 1");
            db.run("DELETE FROM likes");
            reader.cache().catch_up_to(Position::current(&writer).unwrap());
            assert_eq!(score(&reader), 0);
            slow.run("COMMIT");
            reader.cache().catch_up_to(Position::current(&writer).unwrap());
            assert_eq!(score(&reader), 1);
        }
    });
}

#[test]
fn a_position_holds_though_the_follower_is_stuck_or_it_names_no_known_log() {
    let (db, clock) = (captured(Engine::Postgres), TestClock::new());
    let (reader, probe) = process::<PgConnection>(&db, drowsy(&clock));
    let mut writer: Pg = connect(&db, &drowsy(&clock).build().unwrap());
    assert_eq!(score(&reader), 0);
    writer.run("BEGIN; UPDATE users SET score = 1");
    let from_inside = Position::current(&writer).unwrap();
    writer.run("COMMIT");
    reader.cache().catch_up_to(from_inside);
    assert_eq!(score(&reader), 1);

    writer.run("UPDATE users SET score = 2");
    let _release = hang_next_pass(&probe, db.engine);
    reader.cache().catch_up_to(Position::current(&writer).unwrap());
    assert_eq!(score(&reader), 2);
}

#[test]
fn a_position_also_serves_a_cache_that_is_not_in_process() {
    for db in [captured(Engine::Sqlite), with_outbox(Engine::Sqlite)] {
        let store = Map::default();
        let [reader, writer]: [Sqlite; 2] =
            [(); 2].map(|()| connect(&db, &sleepy().custom_store(store.clone()).build().unwrap()));
        assert_eq!(score(&reader), 0);
        db.run("UPDATE users SET score = 1");
        reader.cache().catch_up_to("f".repeat(32).parse().unwrap());
        assert_eq!(score(&reader), 1);
        db.run("UPDATE users SET score = 2");
        reader.cache().catch_up_to(Position::current(&writer).unwrap());
        assert_eq!(score(&reader), 2);
    }
}
