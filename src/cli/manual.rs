//! `cordon completions` and `cordon manpages`, made from the definitions of the commands.

use super::output::print;
use anyhow::{Context, Result};
use std::path::Path;

pub fn completions(mut cli: clap::Command, shell: clap_complete::Shell) -> Result<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "cordon", &mut script);
    print(String::from_utf8(script)?.trim_end())?;
    Ok(0)
}

pub fn manpages(cli: clap::Command, folder: &Path) -> Result<u8> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(cli, folder))
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(0)
}
