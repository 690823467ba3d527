//! The order of the library's modules, as `ARCHITECTURE.md` gives it.

use std::fs;
use std::path::{Path, PathBuf};

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_under(entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "md") => Vec::new(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

#[test]
fn a_module_imports_only_from_those_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let architecture = fs::read_to_string(root.join("ARCHITECTURE.md")).unwrap();
    let rows = architecture.lines().skip_while(|line| !line.starts_with("| `")).take_while(|line| !line.is_empty());
    let modules = Vec::from_iter(rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)));
    assert!(modules.len() > 20, "{modules:?}");

    for (place, module) in modules.iter().enumerate() {
        for file in files_under(root.join("identity-cache/src").join(module)) {
            let source = fs::read_to_string(&file).unwrap();
            // Links in comments and the public re-exports may point anywhere.
            let code =
                source.lines().map(str::trim).filter(|line| !line.starts_with("//") && !line.starts_with("pub use"));
            for path in code.flat_map(|line| line.split("crate::").skip(1)) {
                let imported = path.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap();
                assert!(!modules[..place].contains(&imported), "{} imports `{imported}`", file.display());
            }
        }
    }
}
