//! Other servers. Each keeps its defaults, but for ports, folders, logs and reporting home.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::daemon::request;
use super::free_port;
use super::process::Process;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Mosquitto,
    /// Its port speaks MQTT.
    Nats {
        syncs: bool,
    },
    /// It has the database `default`.
    Influxdb,
    VictoriaMetrics,
}

impl Program {
    /// Where it is installed, if it is.
    pub fn path(self) -> Option<PathBuf> {
        let name = match self {
            Self::Mosquitto => "mosquitto",
            Self::Nats { .. } => "nats-server",
            Self::Influxdb => "influxd",
            Self::VictoriaMetrics => "victoria-metrics",
        };
        let path = std::env::var_os("PATH").unwrap_or_default();
        let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
        folders.map(|folder| folder.join(name)).find(|program| program.is_file())
    }

    /// Its arguments, and the text of the file `config`.
    fn setup(self, port: u16) -> (String, String) {
        let spare = free_port();
        match self {
            Self::Mosquitto => (
                "-c config".into(),
                format!(
                    "listener {port} 127.0.0.1\nallow_anonymous true\nconnection_messages false\n"
                ),
            ),
            Self::Nats { syncs } => (
                "-c config".into(),
                format!(
                    "server_name: peer\nlisten: 127.0.0.1:{spare}\n\
                     mqtt {{ listen: \"127.0.0.1:{port}\" }}\njetstream {{ store_dir: data{} }}\n",
                    if syncs { ", sync_interval: always" } else { "" }
                ),
            ),
            // InfluxData's build reads the first key, and Debian's the second.
            Self::Influxdb => (
                "run -config config".into(),
                format!(
                    "reporting-disabled = true\nreporting-enabled = false\n\
                     bind-address = \"127.0.0.1:{spare}\"\n[meta]\ndir = \"meta\"\n\
                     [data]\ndir = \"data\"\nwal-dir = \"wal\"\n\
                     [http]\nbind-address = \"127.0.0.1:{port}\"\nlog-enabled = false\n"
                ),
            ),
            Self::VictoriaMetrics => {
                (format!("-httpListenAddr=127.0.0.1:{port} -storageDataPath=data"), String::new())
            }
        }
    }
}

pub struct Peer {
    pub program: Program,
    pub port: u16,
    pub process: Process,
    _folder: TempDir,
}

impl Peer {
    pub fn start(program: Program, folder: TempDir) -> Self {
        let port = free_port();
        let (arguments, config) = program.setup(port);
        std::fs::write(folder.path().join("config"), config).unwrap();
        let path = program.path().unwrap_or_else(|| panic!("{program:?} is not installed"));
        let mut command = Command::new(path);
        command.args(arguments.split(' ')).current_dir(&folder);
        let process = Process::serve(&mut command, &folder.path().join("log"), port);
        let peer = Self { program, port, process, _folder: folder };
        if program == Program::Influxdb {
            peer.post("/query?q=CREATE+DATABASE+%22default%22");
        }
        peer
    }

    /// A request that must succeed. Returns the answer's body.
    pub fn post(&self, path: &str) -> String {
        let answer =
            request("POST", &format!("http://127.0.0.1:{}{path}", self.port), &[], b"").unwrap();
        assert_eq!(answer.status, 200, "{path}: {}", answer.body);
        answer.body
    }
}
