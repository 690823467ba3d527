//! Makes a function of each Rust snippet in `docs/`.

use std::fmt::Write;
use std::path::Path;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../docs");
    let mut code = String::new();
    for page in std::fs::read_dir("../../docs")? {
        let page = page?.path();
        let name = page.file_stem().unwrap_or_default().to_string_lossy().replace('-', "_");
        for (nth, rest) in std::fs::read_to_string(&page)?.split("```rust\n").skip(1).enumerate() {
            let (snippet, _) = rest.split_once("```").ok_or("a snippet has no end")?;
            writeln!(code, "snippet! {{ {name}_{nth}(cache, url, plain, conn, pool, cached) {{\n{snippet}}} }}")?;
        }
    }
    if code.is_empty() {
        return Err("no snippet was found".into());
    }
    Ok(std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("snippets.rs"), code)?)
}
