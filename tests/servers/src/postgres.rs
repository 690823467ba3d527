//! A PostgreSQL server that one test owns, for settings that the shared one does not have.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::free_port;

/// PostgreSQL refuses to run as root, so under root it runs as this user and group.
pub(crate) const NOBODY: u32 = 65534;

pub struct PostgresServer {
    port: u16,
    folder: tempfile::TempDir,
    is_root: bool,
}

impl PostgresServer {
    /// `settings` are lines of `postgresql.conf`.
    pub fn start(settings: &[&str]) -> Self {
        let server = Self::without_data();
        assert!(server.run("initdb", &["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale", "C", "--no-sync"]));
        server.launch(settings);
        server
    }

    /// A streaming replica of this server.
    pub fn start_replica(&self) -> Self {
        let replica = Self::without_data();
        assert!(replica.run("pg_basebackup", &["-d", &self.url("postgres"), "-R", "-c", "fast", "--no-sync"]));
        replica.launch(&[]);
        replica
    }

    fn without_data() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let is_root = folder.path().metadata().unwrap().uid() == 0;
        if is_root {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Self { port: free_port(), folder, is_root }
    }

    fn launch(&self, settings: &[&str]) {
        let settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = ''\nfsync = off\n{}\n",
            self.port,
            settings.join("\n")
        );
        std::fs::write(self.folder.path().join("data/postgresql.conf"), settings).unwrap();
        assert!(self.run("pg_ctl", &["start", "-l", "log"]));
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let mut command = Command::new(program);
        command.args(["-D", "data"]).args(arguments).current_dir(self.folder.path()).stdout(Stdio::null());
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.status().unwrap_or_else(|error| panic!("{program} did not start: {error}")).success()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    pub fn restart(&self) {
        assert!(self.run("pg_ctl", &["restart", "-l", "log"]));
    }

    pub fn promote(&self) {
        assert!(self.run("pg_ctl", &["promote"]));
    }

    /// Sends one of its processes a signal, such as `KILL`.
    pub fn signal(&self, process: u32, signal: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{signal} {process}")]).status().unwrap().success());
    }

    /// It comes back with its data, in recovery and with no primary to follow.
    pub fn restart_as_standby(&mut self) {
        std::fs::write(self.folder.path().join("data/standby.signal"), "").unwrap();
        self.restart();
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.run("pg_ctl", &["stop", "-m", "immediate"]);
    }
}
