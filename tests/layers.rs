//! A module uses only those before it in the layers of docs/architecture.md.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The folders in the first column of the page's table, in order.
fn layers() -> Vec<String> {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let cells = page.lines().filter_map(|line| line.split('|').nth(1));
    let quoted = cells.flat_map(|cell| cell.split('`'));
    quoted.filter_map(|path| Some(path.strip_prefix("src/")?.to_owned())).collect()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    files.filter(|path| path.extension() == Some("rs".as_ref())).collect()
}

/// The names that `code` takes from the crate's root, which is `depth` modules above it.
fn uses(code: &str, depth: usize) -> Vec<String> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = lines.collect::<Vec<_>>().join(" ").replace(&"super::".repeat(depth), "crate::");
    let mut names = Vec::new();
    for path in code.split("crate::").skip(1) {
        // In `crate::{a::{B, C}, d}`, they follow the outer brace and its commas.
        let (mut starts, mut braces) = (Vec::new(), 0);
        for (at, c) in path.char_indices() {
            braces += i32::from(c == '{') - i32::from(c == '}');
            match (braces, c) {
                (0, _) => break,
                (1, '{' | ',') => starts.push(path[at + 1..].trim_start()),
                _ => {}
            }
        }
        let word =
            |text: &str| text.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
        names.extend(starts.into_iter().chain([path]).map(word));
    }
    names
}

#[test]
fn no_module_uses_a_later_one() {
    let (layers, src) = (layers(), root().join("src"));
    let mut faults = Vec::new();
    for file in sources(&src) {
        let parts: Vec<_> = file.strip_prefix(&src).unwrap().iter().collect();
        let Some(own) = layers.iter().position(|layer| parts[0] == layer.as_str()) else {
            assert!(
                parts == ["lib.rs"] || parts == ["main.rs"],
                "{} is in no layer",
                file.display()
            );
            continue;
        };
        let depth = parts.len() - usize::from(file.ends_with("mod.rs"));
        // A file's tests are one module deeper.
        let code = fs::read_to_string(&file).unwrap();
        let (code, tests) = code.split_once("mod tests {").unwrap_or((&code, ""));
        let mut used = [uses(code, depth), uses(tests, depth + 1)].concat();
        used.retain(|name| layers[own + 1..].contains(name));
        faults.extend(used.iter().map(|name| format!("{} uses {name}", file.display())));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn every_way_to_name_a_module_is_seen() {
    let code =
        "use crate::{a::{B, C}, d};\n// crate::no\nsuper::own(); crate::e::f(super::super::g::H)";
    let mut names = uses(code, 2);
    names.retain(|name| !name.is_empty());
    assert_eq!(names, ["a", "d", "e", "g"]);
}
