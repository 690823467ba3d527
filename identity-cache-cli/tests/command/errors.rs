//! Where the URL comes from, and what is said when it leads nowhere.

use crate::support::*;

#[test]
fn the_flag_comes_before_the_environment_and_that_before_the_file() {
    let (db, folder) = (with_jots(Engine::Sqlite), tempfile::tempdir().unwrap());
    let in_folder = |url: Option<&str>, arguments: &[&str]| {
        let mut command = command(url.unwrap_or_default(), &[&["explain", "SELECT 1"], arguments].concat());
        if url.is_none() {
            command.env_remove("DATABASE_URL");
        }
        outcome(command.current_dir(&folder))
    };
    assert!(in_folder(None, &[]).2.contains("no database is named"));
    std::fs::write(folder.path().join(".env"), format!("DATABASE_URL={}", db.url)).unwrap();
    assert_eq!(in_folder(None, &[]).0, 0);
    assert_eq!(in_folder(Some("mistyped.db"), &[]).0, 2);
    assert_eq!(in_folder(Some("mistyped.db"), &["--database-url", &db.url]).0, 0);
    assert!(!folder.path().join("mistyped.db").exists());

    std::fs::write(folder.path().join(".env"), "DATABASE_URL=postgres://app:hun ter2@host").unwrap();
    let (code, _, errors) = in_folder(None, &[]);
    assert!(code == 2 && errors.contains("`.env`") && !errors.contains("ter2"), "{errors}");
}

#[test]
fn no_error_and_no_help_shows_a_password() {
    // Nothing listens at this address once the server has been dropped.
    let address = Server::memcached(&[]).address();
    for url in [
        format!("postgres://app:hunter2@{address}/shop"),
        format!("postgres://app:hunter2%zz@{address}/shop"),
        format!("postgresql://{address}/shop?password=hunter2"),
        format!("mysql://app:hunter2@{address}/shop"),
        format!("postgre://app:hunter2@{address}/shop"),
        "dbname=shop password=hunter2".into(),
    ] {
        for arguments in [&["status"][..], &["--json", "status"], &["status", &url]] {
            let errors = refusal(&url, arguments);
            assert!(!errors.contains("hunter2") && (errors.contains("cure") || errors.contains("--help")), "{errors}");
        }
        assert!(!text(&url, &["status", "--help"]).contains("hunter2"));
    }
    let db = with_jots(Engine::Sqlite);
    run(&db.url, &["install", "jots"]);
    for arguments in
        ["status", "check"].map(|verb| [verb, "--store", &format!("redis://:hunter2@{address}")].map(String::from))
    {
        let (_, output, errors) = outcome(&mut command(&db.url, &arguments.each_ref().map(String::as_str)));
        assert!(output.contains(&address.to_string()) && !(output + &errors).contains("hunter2"));
    }
}
