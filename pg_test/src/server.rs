//! A throwaway server on a private socket.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::{Db, Installation, succeed};

pub struct Server {
    pub installation: Arc<Installation>,
    /// The data directory. The socket is in the installation's home, under this server's port.
    pub data: PathBuf,
    pub port: u16,
    postmaster: Option<Child>,
}

fn next_number() -> u32 {
    static NUMBER: AtomicU32 = AtomicU32::new(1);
    NUMBER.fetch_add(1, Relaxed)
}

/// Some of the processes may have ended by now, so the status says nothing.
fn kill(signal: &str, processes: &[String]) {
    let kill = format!("kill {signal} {}", processes.join(" "));
    Command::new("sh").args(["-c", &kill]).output().unwrap();
}

impl Server {
    /// A running server with these lines in its configuration.
    pub fn new(installation: &Arc<Installation>, settings: &[&str]) -> Self {
        let mut server = Self::initialized(installation, &[]);
        server.configure(settings);
        server.start();
        server
    }

    /// A cluster that has not been started.
    pub fn initialized(installation: &Arc<Installation>, initdb_options: &[&str]) -> Self {
        let server = Self::without_data(installation);
        let options = [
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--locale=C.UTF-8",
            "--no-sync",
        ];
        succeed(
            installation.command("initdb").args(options).args(initdb_options).arg(&server.data),
        );
        server.configure(&["listen_addresses = ''", "fsync = off"]);
        server
    }

    fn without_data(installation: &Arc<Installation>) -> Self {
        let number = next_number();
        let data = installation.home.join(format!("data{number}"));
        Self {
            installation: Arc::clone(installation),
            data,
            port: 5000 + number as u16,
            postmaster: None,
        }
    }

    /// A running streaming standby of this server.
    pub fn standby(&self) -> Self {
        let mut standby = Self::without_data(&self.installation);
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata"];
        succeed(self.client("pg_basebackup").args(options).arg(&standby.data));
        standby.start();
        standby
    }

    pub fn configure(&self, settings: &[&str]) {
        let mut file =
            File::options().append(true).open(self.data.join("postgresql.conf")).unwrap();
        writeln!(file, "{}", settings.join("\n")).unwrap();
    }

    /// Starts the server, and waits until it has recovered.
    pub fn start(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while self.postmaster.is_none() || Db::connect(self.config("postgres")).is_err() {
            assert!(Instant::now() < deadline, "the server did not start:\n{}", self.log());
            // It refuses to start while processes of a crashed one are still on their way out.
            if self.postmaster.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                let log =
                    File::options().create(true).append(true).open(self.data.with_extension("log"));
                let mut postgres = self.installation.command("postgres");
                postgres.arg("-D").arg(&self.data).arg("-k").arg(&self.installation.home);
                self.postmaster = Some(
                    postgres.arg(format!("-p{}", self.port)).stderr(log.unwrap()).spawn().unwrap(),
                );
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Shuts down cleanly.
    pub fn stop(&mut self) {
        self.signal("-INT", &[]);
    }

    /// Ends the postmaster and all its backends with `kill -9`.
    pub fn crash(&mut self) {
        let backends = self.connect("postgres").rows("SELECT pid FROM pg_stat_activity");
        // Frozen first, or one could outlive the postmaster for long enough to tell its client.
        kill("-STOP", &backends);
        self.signal("-KILL", &backends);
    }

    fn signal(&mut self, signal: &str, others: &[String]) {
        if let Some(mut postmaster) = self.postmaster.take() {
            kill(signal, &[&[postmaster.id().to_string()], others].concat());
            postmaster.wait().unwrap();
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.data.with_extension("log")).unwrap_or_default())
            .into_owned()
    }

    /// A client program that connects to this server.
    pub fn client(&self, program: &str) -> Command {
        let mut command = self.installation.command(program);
        command.env("PGHOST", &self.installation.home).env("PGPORT", self.port.to_string());
        command
    }

    fn config(&self, database: &str) -> postgres::Config {
        let mut config = postgres::Config::new();
        config.host_path(&self.installation.home).port(self.port).user("postgres").dbname(database);
        config
    }

    pub fn connect(&self, database: &str) -> Db {
        Db::connect(self.config(database)).unwrap()
    }

    /// A new database without the extension, made with these options of `CREATE DATABASE`.
    pub fn stock_database(&self, options: &str) -> Db {
        let name = format!("test{}", next_number());
        self.connect("postgres")
            .run(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"));
        self.connect(&name)
    }

    /// A new database with the extension.
    pub fn database(&self, options: &str) -> Db {
        let mut db = self.stock_database(options);
        db.run("CREATE EXTENSION pg_regram");
        db
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signal("-QUIT", &[]);
        fs::remove_dir_all(&self.data).ok();
    }
}
