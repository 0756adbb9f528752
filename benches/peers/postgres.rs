//! A PostgreSQL with its default settings, in a folder of its own.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::common::free_port;
use crate::common::process::{Process, output};

pub struct Postgres {
    port: u16,
    programs: PathBuf,
    process: Process,
    _folder: TempDir,
}

impl Postgres {
    /// `None` if Debian's package is not installed.
    pub fn start() -> Option<Self> {
        let versions = std::fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        let programs = versions.map(|version| version.path().join("bin"));
        let programs = programs.filter(|folder| folder.join("initdb").is_file()).max()?;
        // It refuses to run as root, and its own user may not reach the benchmark's folder.
        let folder = tempfile::tempdir().unwrap();
        let id = |flag| output(Command::new("id").args([flag, "postgres"])).trim().parse().unwrap();
        let owner = rustix::process::geteuid().is_root().then(|| (id("-u"), id("-g")));
        let command = |name: &str, arguments: &str| {
            let mut command = Command::new(programs.join(name));
            command.args(arguments.split(' ')).current_dir(&folder);
            if let Some((user, group)) = owner {
                chown(&folder, Some(user), Some(group)).unwrap();
                command.uid(user).gid(group);
            }
            command
        };
        output(&mut command("initdb", "-D data -U postgres -A trust -E UTF8 --no-sync"));
        let port = free_port();
        let arguments = format!("-D data -h 127.0.0.1 -p {port} -c unix_socket_directories=");
        let mut process =
            Process::spawn(&mut command("postgres", &arguments), &folder.path().join("log"));
        let mut probe = command("pg_isready", &format!("-q -h 127.0.0.1 -p {port}"));
        process.wait_until("PostgreSQL is ready", || probe.status().unwrap().success());
        Some(Self { port, programs, process, _folder: folder })
    }

    /// Drops the readings and finishes their writing. Returns a sink's inline table.
    pub fn empty_sink(&self) -> String {
        let url = format!("postgres://postgres@127.0.0.1:{}/postgres", self.port);
        let statements = ["-c", "DROP TABLE IF EXISTS readings", "-c", "CHECKPOINT"];
        output(Command::new(self.programs.join("psql")).args(["-X", &url]).args(statements));
        format!("{{ kind = \"postgres\", url = \"{url}\" }}")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // A kill would leave its children and its shared memory behind.
        self.process.signal(Signal::QUIT);
        self.process.wait();
    }
}
