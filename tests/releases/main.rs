//! The two promises: what a release stored opens whole, and what was written against it works.
//!
//! Each folder here is one release, as `pin.py` recorded it with that release's own binaries.

#[path = "../common/mod.rs"]
mod common;

mod data;
mod interface;
mod plant;
mod programs;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// The only release that has no plant, since it is older than every format that a plant holds.
const FIRST_RELEASE: &str = "0.1.0";

/// A release's folder, or the folder of its plant, which is laid out alike.
struct Release(PathBuf);

fn releases() -> Vec<Release> {
    let here = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases");
    let folders = fs::read_dir(here).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<_> = folders.filter(|path| path.is_dir()).map(Release).collect();
    assert!(!releases.is_empty());
    releases
}

fn releases_after_the_first() -> Vec<Release> {
    let mut later = releases();
    later.retain(|release| !release.0.ends_with(FIRST_RELEASE));
    assert!(!later.is_empty());
    later
}

/// Each release's second site, which uses the formats that the first release lacks.
fn plants() -> Vec<Release> {
    releases_after_the_first().iter().map(|release| Release(release.0.join("plant"))).collect()
}

impl Release {
    fn read(&self, file: &str) -> String {
        let path = self.0.join(file);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// Every file below `folder`, as a path from there.
    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let root = self.0.join(folder);
        let (mut open, mut files) = (vec![root.clone()], Vec::new());
        while let Some(path) = open.pop() {
            match fs::read_dir(&path) {
                Ok(entries) => open.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => files.push(path.strip_prefix(&root).unwrap().into()),
            }
        }
        files
    }

    /// A working folder with a copy of its data.
    fn site(&self) -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        for file in self.files("data") {
            let copy = folder.path().join("tandemd-data").join(&file);
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::write(copy, fs::read(self.0.join("data").join(file)).unwrap()).unwrap();
        }
        folder
    }
}

/// So that a break cannot be mended by editing what it broke.
#[test]
fn a_pinned_release_never_changes() {
    for release in releases() {
        let checksum = |file: PathBuf| {
            let mut crc = flate2::Crc::new();
            crc.update(&fs::read(release.0.join(&file)).unwrap());
            format!("{:08x} {}", crc.sum(), file.display())
        };
        let files = release.files("").into_iter().filter(|file| !file.ends_with("CHECKSUMS"));
        let (mut found, pinned) =
            (files.map(checksum).collect::<Vec<_>>(), release.read("CHECKSUMS"));
        let mut pinned: Vec<_> = pinned.lines().collect();
        found.sort();
        pinned.sort_unstable();
        assert_eq!(found, pinned);
        let name = release.0.file_name().unwrap().display();
        assert!(include_str!("programs.rs").contains(&format!("\"{name}/api.rs\"")));
    }
}
