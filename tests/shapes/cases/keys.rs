//! Keys that are not the table's own, or no field of the struct.

use super::world::*;

#[test]
fn a_key_that_is_not_unique_is_an_error_and_changes_nothing() {
    let (w, mut conn) = World::new();
    for error in [Zone::delete_and_expire(&conn, 7).go().unwrap_err(), Zone::fetch(&conn, 7).go().unwrap_err()] {
        assert!(matches!(&error, Error::Invalid(text) if text.contains("primary_key(plan_id, id)")), "{error}");
    }
    assert_eq!(w.db.numbers("SELECT count(*) FROM zones"), [2]);
    run(&mut conn, "DELETE FROM zones WHERE plan_id = 2; CREATE UNIQUE INDEX one_zone ON zones (id)");
    assert_eq!(Zone::fetch(&conn, 7).go().unwrap().plan_id, 1);
}

#[test]
fn a_unique_column_serves_as_the_key() {
    let (w, conn) = World::new();
    assert_eq!(w.reads(&[1, 0], || ZoneBySerial::fetch(&conn, 200).go()).plan_id, 2);
    assert!(ZoneBySerial::delete_and_expire(&conn, 200).go().unwrap());
    assert!(w.reads(&[1, 0], || ZoneBySerial::fetch_by_id(&conn, 200).go()).is_none());
}

#[test]
fn a_key_inside_an_embedded_struct_is_fetched_followed_and_expired() {
    let (w, _) = World::new();
    let conn = w.conn_on(&Cache::in_memory());
    let ada = w.reads(&[1, 0], || Resource::fetch(&conn, 1).go());
    assert_eq!(w.reads(&[3, 0], || ada.fetch_team(&conn).go()).unwrap().name, "Red");
    assert_eq!(w.reads(&[1, 0], || Resource::fetch_by_email(&conn, redacted("ada@x")).go()), Some(ada.clone()));
    assert_eq!(w.reads(&[1, 0], || Resource::fetch_id_by_name(&conn, "Ada").go()), Some(1));

    w.db.run("UPDATE accounts SET email = 'eve@x', name = 'Eve' WHERE id = 1");
    ada.expire(&conn).go().unwrap();
    assert_eq!(Resource::fetch(&conn, 1).go().unwrap().identity.name, "Eve");
    assert_eq!(Resource::fetch_id_by_email(&conn, redacted("ada@x")).go().unwrap(), None);
    assert_eq!(Resource::fetch_id_by_name(&conn, "Ada").go().unwrap(), None);
}
