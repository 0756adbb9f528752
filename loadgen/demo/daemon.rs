//! A daemon that lives, with its folder, only as long as the demo.

use std::fs::{self, DirBuilder, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Stdio};

use anyhow::{Context, bail};

pub struct Daemon {
    pub mqtt: String,
    pub admin: String,
    // Fields drop in order, so the process ends before its folder goes.
    _process: Process,
    _folder: Folder,
}

impl Daemon {
    /// `config` lists its listeners with port 0.
    pub fn start(config: &str) -> anyhow::Result<Self> {
        let folder = Folder::new()?;
        let (file, log) = (folder.0.join("tandemd.toml"), folder.0.join("log"));
        let data_dir = toml::Value::from(folder.0.join("data").to_string_lossy().as_ref());
        fs::write(&file, format!("data_dir = {data_dir}\n{config}"))?;
        let mut child = (crate::verify::tandemd().arg("serve").arg("--config").arg(file))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::create(&log)?)
            .spawn()
            .context("cannot start tandemd; it must be beside this program, or on the path")?;
        let output = BufReader::new(child.stdout.take().context("tandemd has no output")?);
        let mut process = Process { child, output };

        let lines = (&mut process.output).lines().map_while(Result::ok);
        let banner: Vec<String> = lines.take_while(|line| !line.starts_with("ready")).collect();
        let address = |name| {
            let rest = banner.iter().find_map(|line| line.strip_prefix(name))?;
            rest.split_whitespace().next().map(String::from)
        };
        let Some((mqtt, admin)) = address("mqtt").zip(address("admin")) else {
            bail!("tandemd did not start: {}", fs::read_to_string(log)?.trim());
        };
        Ok(Self { mqtt, admin, _process: process, _folder: folder })
    }
}

struct Process {
    child: Child,
    /// Kept open, so that the daemon never writes to a closed pipe.
    output: BufReader<ChildStdout>,
}

impl Drop for Process {
    fn drop(&mut self) {
        // Its data is about to be deleted, so there is nothing to drain for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

struct Folder(PathBuf);

impl Folder {
    fn new() -> anyhow::Result<Self> {
        let path = std::env::temp_dir().join(format!("tandemd-demo-{:08x}", rand::random::<u32>()));
        let created = DirBuilder::new().mode(0o700).create(&path);
        created.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
