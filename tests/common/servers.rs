//! Real servers, each on loopback in a folder of its own. None reports home.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::daemon::request;
use super::free_port;
use super::process::{Process, output};

pub struct Server {
    pub port: u16,
    pub process: Process,
    command: Command,
    /// A route that succeeds once it is ready.
    probe: Option<&'static str>,
    /// Ends it at once, with any children.
    crash: Signal,
    folder: TempDir,
}

/// A program on the path, or where Debian keeps servers.
pub fn program(name: &str) -> Option<PathBuf> {
    let postgres = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|version| version.path().join("bin"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]).chain(postgres);
    folders.map(|folder| folder.join(name)).find(|program| program.is_file())
}

fn command(name: &str, arguments: &str, folder: &Path) -> Command {
    let mut command =
        Command::new(program(name).unwrap_or_else(|| panic!("{name} is not installed")));
    command.args(arguments.split(' ')).current_dir(folder);
    command
}

impl Server {
    /// Runs `name` in `folder`, where `config` is the text of the file `config`.
    pub fn start(
        folder: TempDir,
        name: &str,
        arguments: &str,
        config: &str,
        port: u16,
        probe: Option<&'static str>,
    ) -> Self {
        fs::write(folder.path().join("config"), config).unwrap();
        let mut command = command(name, arguments, folder.path());
        let process = launch(&mut command, folder.path(), port, probe);
        Self { port, process, command, probe, crash: Signal::KILL, folder }
    }

    pub fn mosquitto(folder: TempDir, settings: &str) -> Self {
        let port = free_port();
        let config = format!(
            "listener {port} 127.0.0.1\nallow_anonymous true\nconnection_messages false\n{settings}"
        );
        Self::start(folder, "mosquitto", "-c config", &config, port, None)
    }

    pub fn influxdb(folder: TempDir, database: &str) -> Self {
        let (port, spare) = (free_port(), free_port());
        // Debian's build reads the second key, and InfluxData's the first.
        let config = format!(
            "reporting-disabled = true\nreporting-enabled = false\nbind-address = \"127.0.0.1:{spare}\"\n\
             [meta]\ndir = \"meta\"\n[data]\ndir = \"data\"\nwal-dir = \"wal\"\n\
             [http]\nbind-address = \"127.0.0.1:{port}\"\nlog-enabled = false\n"
        );
        let server = Self::start(
            folder,
            "influxd",
            "run -config config",
            &config,
            port,
            Some("/query?q=SHOW+DATABASES"),
        );
        server.ask(&format!("/query?q=CREATE+DATABASE+%22{database}%22"));
        server
    }

    pub fn nats(folder: TempDir, settings: &str) -> Self {
        let port = free_port();
        let config =
            format!("listen: \"127.0.0.1:{port}\"\njetstream {{ store_dir: data }}\n{settings}");
        Self::start(folder, "nats-server", "-c config", &config, port, None)
    }

    pub fn victoria_metrics(folder: TempDir) -> Self {
        let port = free_port();
        let arguments = format!("-httpListenAddr=127.0.0.1:{port} -storageDataPath=data");
        Self::start(folder, "victoria-metrics", &arguments, "", port, Some("/health"))
    }

    /// `prepare` may add files to the data folder, such as a certificate.
    pub fn postgres(folder: TempDir, settings: &str, prepare: impl FnOnce(&Path)) -> Self {
        // It refuses to run as root.
        let id = |which| {
            output(Command::new("id").args([which, "postgres"])).trim().parse::<u32>().unwrap()
        };
        let owner = rustix::process::geteuid().is_root().then(|| (id("-u"), id("-g")));
        let own = |path: &Path| {
            std::os::unix::fs::chown(path, owner.map(|ids| ids.0), owner.map(|ids| ids.1)).unwrap()
        };
        let as_owner = |name, arguments: &str| {
            let mut command = command(name, arguments, folder.path());
            owner.map(|(user, group)| command.uid(user).gid(group));
            command
        };
        own(folder.path());
        output(&mut as_owner(
            "initdb",
            "-D data -U postgres -A trust -E UTF8 --no-locale --no-sync",
        ));
        let (data, port) = (folder.path().join("data"), free_port());
        prepare(&data);
        fs::write(
            data.join("postgresql.auto.conf"),
            format!("unix_socket_directories = ''\n{settings}"),
        )
        .unwrap();
        fs::read_dir(&data).unwrap().for_each(|entry| own(&entry.unwrap().path()));
        let mut command = as_owner("postgres", &format!("-D data -h 127.0.0.1 -p {port}"));
        let process = launch(&mut command, folder.path(), port, None);
        let mut server = Self { port, process, command, probe: None, crash: Signal::QUIT, folder };
        let mut ready =
            self::command("pg_isready", &format!("-q -h 127.0.0.1 -p {port}"), server.folder());
        server.process.wait_until("PostgreSQL is ready", || ready.status().unwrap().success());
        server
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// Posts to a route that must succeed.
    #[track_caller]
    pub fn ask(&self, path: &str) -> String {
        let answer = request("POST", &self.url(path), &[], b"").unwrap();
        assert!(answer.status < 300, "{path}: {answer:?}");
        answer.body
    }

    pub fn postgres_url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        output(command("psql", "-XAt", self.folder()).args([&self.postgres_url(), "-c", statement]))
            .trim()
            .into()
    }

    pub fn crash(&mut self) {
        self.process.signal(self.crash);
        self.process.wait();
    }

    /// Starts it again at the same address, once it has ended.
    pub fn revive(&mut self) {
        self.process = launch(&mut self.command, self.folder.path(), self.port, self.probe);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.crash();
    }
}

fn launch(command: &mut Command, folder: &Path, port: u16, probe: Option<&str>) -> Process {
    let mut process = Process::serve(command, &folder.join("log"), port);
    let answers = |path| {
        request("GET", &format!("http://127.0.0.1:{port}{path}"), &[], b"")
            .is_ok_and(|answer| answer.status < 300)
    };
    process.wait_until("the server is ready", || probe.is_none_or(answers));
    process
}
