//! `tandemd backup`.

use std::fs;
use std::io::Write;
use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::{ConfigFile, require_data_dir};
use crate::pipeline::Setup;
use crate::sink::Obstacle;
use crate::store::backup::{self, Damaged};
use crate::store::dead_letters::DeadLetters;
use crate::store::journal::storage::create_durably;
use crate::store::privacy;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The copy holds every reading that was acknowledged before it began. To restore it, stop the daemon and make DIR its data_dir.

Example:
  tandemd backup --config tandemd.toml /backups/monday"
)]
pub struct Args {
    /// A folder that is new or empty
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let setup = args.config.setup()?;
    let config = &*setup.config;
    let folder: PathBuf = absolute(&args.folder)?.components().collect();
    require_data_dir(config)?;
    let is_free =
        fs::read_dir(&folder).map_or(!folder.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{} is not an empty folder; name a new one", folder.display());
    // A replayed letter moves against the order of the copies.
    let is_replaying = crate::daemon::is_in_use(&config.data_dir)
        && DeadLetters::new(config).replays_waiting()? > 0;
    ensure!(!is_replaying, "dead letters are being replayed; try again when that is done");
    crate::net::raise_file_limit();
    privacy::close_new_files();
    // Only a whole copy ever stands in the folder itself.
    let partial = folder.join("unfinished");
    create_durably(&partial).with_context(|| format!("cannot create {}", folder.display()))?;
    // The folder may be someone else's, and its files are closed all the same.
    let _ = privacy::close_folder(&folder);
    let mut damaged = Damaged::new();
    let notes =
        copy(&setup, &partial, &mut damaged).inspect_err(|_| drop(fs::remove_dir_all(&partial)))?;
    for entry in fs::read_dir(&partial)? {
        let name = entry?.file_name();
        fs::rename(partial.join(&name), folder.join(name))?;
    }
    fs::remove_dir(&partial).and_then(|()| fs::File::open(&folder)?.sync_all())?;
    writeln!(
        std::io::stdout(),
        "{notes}copied {} to {}",
        config.data_dir.display(),
        args.folder.display()
    )?;
    let damaged: Vec<_> = damaged.iter().map(|file| file.display().to_string()).collect();
    ensure!(
        damaged.is_empty(),
        "the copy is complete, but these files are damaged, and so are their copies: {}",
        damaged.join(", ")
    );
    Ok(ExitCode::SUCCESS)
}

/// Returns what a restore must know.
fn copy(setup: &Setup, to: &std::path::Path, damaged: &mut Damaged) -> anyhow::Result<String> {
    let config = &setup.config;
    let (data, mut notes) = (config.data_dir.canonicalize()?, String::new());
    let is_inside =
        |path: &std::path::Path| path.canonicalize().is_ok_and(|path| path.starts_with(&data));
    ensure!(!is_inside(to), "the copy cannot go inside the data folder");
    backup::copy_data(&config.data_dir, to, damaged)?;
    for sink in setup.sinks() {
        let Some(files) = &sink.properties.local_files else { continue };
        let path = &files.root;
        let label = sink.config().label();
        // A file whose header is damaged is not known for SQLite's by its bytes.
        if let Ok(Err(Obstacle::Damaged(_))) = sink.build(config).map(|sink| sink.probe()) {
            damaged.insert(path.clone());
        }
        if path.exists() && !is_inside(path) {
            ensure!(
                !to.canonicalize()?.starts_with(path.canonicalize()?),
                "the copy cannot go inside {}",
                path.display()
            );
            create_durably(&to.join("elsewhere"))?;
            backup::copy(path, &to.join("elsewhere").join(&label), &[], damaged)?;
            notes += &format!(
                "elsewhere/{label} is the copy of {}; move it back there to restore\n",
                path.display()
            );
        }
    }
    Ok(notes)
}
