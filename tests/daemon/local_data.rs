//! The files on the daemon's own host: damaged, held open by readers, and shown to other users.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rusqlite::Connection;

use crate::common::daemon::{Daemon, configure, json_lines, tandemd};
use crate::common::process::output;
use crate::common::wait_until;
use crate::flood::{lines, numbers};
use crate::{repository, scratch};

fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn a_damaged_header_makes_only_its_own_sink_wait() {
    // SQLite's magic, its page size, its schema format, our version, and our mark.
    for offset in [0, 16, 44, 60, 68] {
        let mut daemon = Daemon::start("[types.a]\ndatabases = ['a']\n[types.b]");
        daemon.write("/write?db=a", "m n=0");
        daemon.process.terminate();
        let file = daemon.folder().join("tandemd-data/a.db");
        overwrite(&file, offset, b"junk");
        let damaged = fs::read(&file).unwrap();

        assert!(
            daemon.run(&["check"]).contains("warning: tandemd-data/a.db is damaged"),
            "{offset}"
        );
        daemon.restart();
        daemon.write("/write?db=a", "m n=1");
        daemon.write("/write?db=b", "m n=2");
        daemon.wait_for_readings("delivered", 1);
        daemon.wait_for_sink_error("move it away and a new file is begun");

        let moved = daemon.folder().join("moved.db");
        fs::rename(&file, &moved).unwrap();
        assert_eq!(numbers(&daemon.stored()), [1, 2], "{offset}");
        assert!(fs::read(moved).unwrap() == damaged, "{offset}");
    }
}

#[test]
fn the_daemons_own_damaged_files_are_set_aside() {
    let mut daemon =
        Daemon::start("[types.t]\ndatabases = ['t']\n[types.plant]\nformat = 'sparkplug'");
    daemon.post("/write?db=t", "m n=");
    daemon.process.terminate();
    let data = daemon.folder().join("tandemd-data");
    overwrite(&data.join("_dead-letters.db"), 0, b"junk");
    fs::create_dir_all(data.join("sparkplug")).unwrap();
    fs::write(data.join("sparkplug/plant.db"), [7; 4096]).unwrap();

    daemon.restart();
    assert_eq!(daemon.post("/write?db=t", "m n=").status, 400);
    assert_eq!(daemon.dead_letters().len(), 1);
    let is_aside = |file: &&PathBuf| file.to_string_lossy().contains(".db.damaged-");
    assert_eq!(files_below(&data).iter().filter(is_aside).count(), 2);
}

/// Each line is about 1 KiB.
fn wide_lines(numbers: std::ops::Range<u64>) -> String {
    numbers.map(|n| format!("m n={n},text=\"{}\"\n", "x".repeat(1000))).collect()
}

#[test]
fn our_own_commands_hold_no_read_open_while_their_output_is_blocked() {
    let commands: [(&[&str], _); 2] =
        [(&["export"], "t.db"), (&["dead-letters", "list", "--json"], "_dead-letters.db")];
    for (arguments, file) in commands {
        let daemon = Daemon::start("[types.t]");
        let fill = |from: u64| {
            daemon.write("/write", wide_lines(from..from + 3000));
            (0..8).for_each(|_| drop(daemon.post("/write", "no fields ".repeat(5000))));
            daemon.drain();
        };
        fill(0);
        let mut reader =
            tandemd(daemon.folder()).args(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let mut printed = vec![0; 1];
        reader.stdout.as_mut().unwrap().read_exact(&mut printed).unwrap();

        fill(3000);
        let log = daemon.folder().join(format!("tandemd-data/{file}-wal"));
        wait_until("the log is emptied", || fs::metadata(&log).unwrap().len() == 0);

        reader.stdout.take().unwrap().read_to_end(&mut printed).unwrap();
        assert!(reader.wait().unwrap().success());
        let printed = json_lines(&String::from_utf8(printed).unwrap());
        if file == "t.db" {
            assert_eq!(numbers(&printed), (0..3000).collect::<Vec<_>>());
        } else {
            assert_eq!(printed.len(), 8);
        }
    }
}

#[test]
fn another_programs_long_read_is_reported_until_it_ends() {
    let daemon = Daemon::start("[types.t]");
    daemon.write("/write", lines(0..10));
    daemon.drain();
    let reader = Connection::open(daemon.folder().join("tandemd-data/t.db")).unwrap();
    reader.execute_batch("BEGIN; CREATE TEMP TABLE seen AS SELECT * FROM points").unwrap();
    (0..6)
        .for_each(|round| daemon.write("/write", wide_lines(round * 10_000..(round + 1) * 10_000)));
    daemon.wait_for_log("a long read by another program");
    assert_eq!(daemon.metric("sink_warnings", &[]), 1.0);
    drop(reader);
    wait_until("the warning has gone", || daemon.metric("sink_warnings", &[]) == 0.0);
}

/// The folder, and everything in it.
fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| files_below(&path)).chain([folder.into()]).collect()
}

/// The program, under the usual umask.
fn with_usual_umask(folder: &Path, arguments: &str) -> Command {
    let mut shell = Command::new("sh");
    let script = format!("umask 022; exec \"$0\" {arguments} --config tandemd.toml");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_tandemd")]).current_dir(folder);
    shell
}

fn create_open_folder(path: &Path) {
    fs::create_dir(path).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn new_data_and_backups_are_closed_to_other_users() {
    for are_folders_made_first in [false, true] {
        let folder = scratch();
        let made = ["tandemd-data", "copy"].map(|name| folder.path().join(name));
        if are_folders_made_first {
            made.iter().for_each(|path| create_open_folder(path));
        }
        configure(folder.path(), "[types.t.sinks.local]\n[types.t.sinks.text]\nkind = 'file'");
        let command = with_usual_umask(folder.path(), "serve");
        let daemon = Daemon::start_with(folder, command);
        daemon.post("/write", "m n=1\nbroken");
        daemon.drain();
        output(&mut with_usual_umask(daemon.folder(), "backup copy"));
        let files: Vec<_> = made.iter().flat_map(|path| files_below(path)).collect();
        assert!(files.len() > 20);
        for (file, about) in files.iter().filter_map(|file| Some((file, fs::metadata(file).ok()?)))
        {
            assert_eq!(about.permissions().mode() & 0o007, 0, "{}", file.display());
        }
    }
}

#[test]
fn a_folder_that_is_open_already_stays_so_and_is_reported() {
    let mut daemon = Daemon::start("");
    let data = daemon.folder().join("tandemd-data");
    fs::set_permissions(&data, fs::Permissions::from_mode(0o755)).unwrap();
    daemon.restart();
    daemon.wait_for_log("run chmod -R o-rwx on it");
    assert_eq!(fs::metadata(&data).unwrap().permissions().mode() & 0o777, 0o755);
}

#[test]
fn the_unit_reloads_with_no_program_but_ours_and_the_shell() {
    let unit = fs::read_to_string(repository("config/tandemd.service")).unwrap();
    let commands: Vec<_> =
        unit.lines().filter_map(|line| line.strip_prefix("ExecReload=")).collect();
    assert!(commands[0].starts_with("/usr/bin/tandemd check"));
    // systemd turns `$$` into `$`, and sets the variable.
    let script =
        commands[1].strip_prefix("/bin/sh -c '").unwrap().trim_end_matches('\'').replace("$$", "$");
    let daemon = Daemon::start("");
    let main_pid = daemon.process.id().to_string();
    output(Command::new("/bin/sh").args(["-c", &script]).env("PATH", "").env("MAINPID", main_pid));
    daemon.wait_for_log("reloaded");
}

#[test]
fn a_damaged_file_is_backed_up_as_it_is_beside_the_healthy_ones() {
    for is_header_damaged in [true, false] {
        let mut daemon = Daemon::start("[types.a]\ndatabases = ['a']\n[types.b]");
        daemon.write("/write?db=a", "m n=0");
        daemon.write("/write?db=b", "m n=1");
        daemon.process.terminate();
        let file = daemon.folder().join("tandemd-data/a.db");
        let half = fs::metadata(&file).unwrap().len() / 2;
        overwrite(&file, if is_header_damaged { 0 } else { half }, &vec![7; half as usize]);
        let done = tandemd(daemon.folder()).args(["backup", "copy"]).output().unwrap();
        let said = String::from_utf8(done.stderr).unwrap();
        assert!(!done.status.success() && said.ends_with("copies: tandemd-data/a.db\n"), "{said}");
        assert!(fs::read(daemon.folder().join("copy/a.db")).unwrap() == fs::read(file).unwrap());
        configure(daemon.folder(), "data_dir = 'copy'\n[types.b]");
        assert_eq!(numbers(&json_lines(&daemon.run(&["export"]))), [1]);
    }
}

#[test]
fn check_refuses_a_path_that_is_not_the_sinks_to_use() {
    let folder = scratch();
    std::os::unix::fs::symlink("nowhere/x.db", folder.path().join("link.db")).unwrap();
    for (path, cause) in [
        ("", "name a file"),
        ("link.db", "whose folder is not there"),
        ("x.db-wal", "another sink writes this file"),
        ("tandemd-data/_dead-letters.db", "keeps its own data there"),
        ("tandemd-data/mqtt.sessions", "keeps its own data there"),
    ] {
        configure(
            folder.path(),
            &format!("types.a.sink.path = 'x.db'\ntypes.b.sink.path = '{path}'"),
        );
        let said = tandemd(folder.path()).arg("check").output().unwrap().stderr;
        assert!(String::from_utf8(said).unwrap().contains(cause), "{path}");
    }
}

#[test]
#[ignore = "needs root"]
fn what_root_imports_belongs_to_the_daemons_user() {
    use std::os::unix::fs::MetadataExt;
    const NOBODY: u32 = 65_534;
    let folder = scratch();
    let data = folder.path().join("tandemd-data");
    fs::create_dir(&data).unwrap();
    std::os::unix::fs::chown(&data, Some(NOBODY), Some(NOBODY)).unwrap();
    let sinks = "[types.t.sinks]\na = {}\nb.kind = 'file'\nc.path = 'elsewhere/c.db'";
    configure(folder.path(), sinks);
    fs::write(folder.path().join("old.lp"), "m n=1 1000").unwrap();
    output(tandemd(folder.path()).args(["import", "old.lp"]));
    let files = [files_below(&data), files_below(&folder.path().join("elsewhere"))].concat();
    assert!(files.len() >= 8, "{files:?}");
    for file in files {
        assert_eq!(fs::metadata(&file).unwrap().uid(), NOBODY, "{}", file.display());
    }
}
