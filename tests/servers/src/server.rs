//! Servers that one test owns, and so may flush, restart or kill.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use crate::postgres::NOBODY;
use crate::{PostgresServer, eventually};

/// From below the range that the kernel hands to clients, so that it stays free across a restart.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let start = (std::process::id() % 20) as u16 * 1000;
    loop {
        let port = 10_000 + (start + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

pub struct Server {
    pub port: u16,
    command: Command,
    child: Child,
    pub folder: tempfile::TempDir,
}

impl Server {
    pub fn memcached(options: &[&str]) -> Self {
        Self::start(|port, _| {
            let mut command = Command::new("memcached");
            command.args(["-u", "nobody", "-l", "127.0.0.1", "-t", "1", "-p", &port.to_string()]).args(options);
            command
        })
    }

    /// `settings` are lines of `redis.conf`, in which `$port` is the server's.
    pub fn redis(settings: &str) -> Self {
        Self::redis_as(&[], settings)
    }

    pub fn redis_as(flags: &[&str], settings: &str) -> Self {
        Self::like_redis("redis-server", flags, settings)
    }

    pub fn valkey(settings: &str) -> Self {
        Self::like_redis("valkey-server", &[], settings)
    }

    fn like_redis(program: &str, flags: &[&str], settings: &str) -> Self {
        Self::start(|port, folder| {
            let file = folder.join("redis.conf");
            let settings =
                format!("bind 127.0.0.1\nport $port\nsave \"\"\n{settings}\n").replace("$port", &port.to_string());
            std::fs::write(&file, settings).unwrap();
            let mut command = Command::new(program);
            command.arg(file).args(flags);
            command
        })
    }

    /// twemproxy in front of `servers`, which are all Redis or all memcached.
    pub fn twemproxy(servers: &[Self], is_redis: bool) -> Self {
        Self::start(|port, folder| {
            let file = folder.join("proxy.yml");
            let list: String = servers.iter().map(|server| format!("    - {}:1\n", server.address())).collect();
            let settings = format!("pool:\n  listen: 127.0.0.1:{port}\n  redis: {is_redis}\n  servers:\n{list}");
            std::fs::write(&file, settings).unwrap();
            let mut command = Command::new("nutcracker");
            command.arg("-c").arg(file).args(["-a", "127.0.0.1", "-s", &free_port().to_string(), "-o", "log"]);
            command
        })
    }

    /// PgBouncer in transaction mode. It takes its four connections to `server` in turn, so that a client's next
    /// transaction is likely to run on another one.
    pub fn pgbouncer(server: &PostgresServer) -> Self {
        Self::start(|port, folder| {
            let settings = format!(
                "[databases]\npostgres = host=127.0.0.1 port={} user=postgres\n\
                 [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
                 pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n",
                server.port()
            );
            std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
            let mut command = Command::new("pgbouncer");
            command.args(["--quiet", "pgbouncer.ini"]);
            if folder.metadata().unwrap().uid() == 0 {
                std::os::unix::fs::chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        })
    }

    /// MariaDB with its default settings, for the user `root`.
    pub fn mariadb() -> Self {
        Self::mariadb_with(&[])
    }

    pub fn mariadb_with(arguments: &[&str]) -> Self {
        Self::start(|port, folder| {
            let mut options = vec!["--no-defaults".into(), format!("--datadir={}/data", folder.display())];
            options.push(format!("--tmpdir={}", folder.display()));
            options.push("--innodb-log-file-size=8M".into());
            options.extend((folder.metadata().unwrap().uid() == 0).then(|| "--user=root".into()));
            let mut install = Command::new("mariadb-install-db");
            install.args(&options).args(["--auth-root-authentication-method=normal", "--debug-no-sync"]);
            assert!(install.output().unwrap().status.success());
            let mut command = Command::new("mariadbd");
            command.args(options).args(arguments).args([
                "--bind-address=127.0.0.1",
                "--socket=socket",
                &format!("--port={port}"),
            ]);
            command.stderr(Stdio::null());
            command
        })
    }

    /// memcached on the Unix socket `socket` in its folder, and on no port.
    pub fn memcached_on_socket() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("memcached");
        command.args(["-u", "root", "-t", "1", "-s", "socket"]).current_dir(&folder);
        let child = command.spawn().unwrap();
        eventually("the server listens", || UnixStream::connect(folder.path().join("socket")).is_ok());
        Self { port: 0, command, child, folder }
    }

    fn start(command: impl FnOnce(u16, &std::path::Path) -> Command) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = command(port, folder.path());
        command.current_dir(folder.path()).stdout(Stdio::null());
        Self { child: launch(&mut command, port), port, command, folder }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = launch(&mut self.command, self.port);
    }

    /// A paused server accepts connections and never answers.
    pub fn set_paused(&self, paused: bool) {
        let line = format!("kill -{} {}", if paused { "STOP" } else { "CONT" }, self.child.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
        let state = || std::fs::read_to_string(format!("/proc/{}/status", self.child.id()));
        eventually("the signal arrives", || state().map_or(true, |status| status.contains("(stopped)") == paused));
    }

    /// Sends memcached a request, and returns the first line of its reply.
    pub fn tell(&self, request: &[u8]) -> String {
        let (mut stream, mut line) = (TcpStream::connect(self.address()).unwrap(), String::new());
        stream.write_all(request).unwrap();
        BufReader::new(stream).read_line(&mut line).unwrap();
        line
    }

    /// One of memcached's statistics.
    pub fn stat(&self, name: &str) -> u64 {
        let mut stream = TcpStream::connect(self.address()).unwrap();
        stream.write_all(b"stats\r\n").unwrap();
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap).take_while(|line| line != "END");
        lines.find_map(|line| line.strip_prefix(&format!("STAT {name} "))?.parse().ok()).unwrap()
    }

    /// Sends Redis a command, given as words.
    #[track_caller]
    pub fn ask<T: redis::FromRedisValue>(&self, words: &str) -> T {
        let (name, arguments) = words.split_once(' ').unwrap_or((words, ""));
        redis::cmd(name).arg(arguments.split_whitespace().collect::<Vec<_>>()).query(&mut self.connect()).unwrap()
    }

    pub fn connect(&self) -> redis::Connection {
        redis::Client::open(format!("redis://{}", self.address())).unwrap().get_connection().unwrap()
    }
}

fn launch(command: &mut Command, port: u16) -> Child {
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?} did not start: {error}"));
    eventually("the server listens", || {
        assert!(child.try_wait().unwrap().is_none(), "{command:?} exited");
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    child
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
