//! The unpacker's process: it confines itself to its working folder, and then answers requests.

use super::super::limits::Limits;
use super::archive::Members;
use super::budget::Budget;
use super::protocol::{Reply, Request};
use super::tree::Tree;
use super::{adapt, layer};
use crate::confinement::confinement;
use crate::policy::{filter::FilterMode, internal};
use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{geteuid, setgroups, setresgid, setresuid};
use privileged::confine::{Scope, drop_capabilities, restrict_self};
use privileged::sys::for_main_crate::probe::landlock_abi;
use privileged::sys::{job::clear_bounding_set, seccomp};
use std::fs::File;
use wire::catalog::{PathAccess, PathRule};
use wire::channel::Channel;
use wire::shortened;

/// The user and group of an unpacker that root starts. By convention they own no file.
pub const NOBODY: u32 = 65534;

pub fn main() -> Result<()> {
    let channel = Channel::from_stdin()?;
    let limits = channel.receive().context("only `cordon env create` can start an unpacker")?;
    if let Err(error) = serve(&channel, limits) {
        channel.send(&Reply::Failed(shortened(&format!("{error:#}"))))?;
    }
    Ok(())
}

/// Returns only when something fails. Otherwise the parent ends this process.
fn serve(channel: &Channel, limits: Limits) -> Result<()> {
    confine()?;
    let root = File::open(".")?;
    let budget = Budget::new(limits, &root, channel);
    let tree = Tree::new(&root, &budget);
    let mut members = Members::default();
    channel.send(&Reply::Done)?;
    loop {
        let reply = match channel.receive()? {
            Request::OpenArchive { archive, scratch } => {
                // An archive is measured apart from the layers in it.
                let budget = Budget::new(limits, &root, channel);
                Reply::Opened {
                    is_copied: members.read(archive.into_owned()?, scratch.into_owned()?, &budget)?,
                }
            }
            Request::FindMember { name } => Reply::Member(members.find(&name)),
            Request::ApplyLayer { blob, diff_id } => {
                layer::apply(&tree, &budget, blob, &diff_id)?;
                Reply::Done
            }
            Request::Finish => Reply::Finished(adapt::for_cells(&tree)?),
        };
        channel.send(&reply)?;
    }
}

fn confine() -> Result<()> {
    prctl::set_name(c"cordon-unpack")?;
    umask(Mode::from_bits_truncate(0o022));
    if geteuid().is_root() {
        let (uid, gid) = (NOBODY.into(), NOBODY.into());
        clear_bounding_set()?;
        setgroups(&[])?;
        setresgid(gid, gid, gid)?;
        setresuid(uid, uid, uid)?;
    }
    // setresuid resets the parent-death signal, so set it afterwards.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_dumpable(false)?;
    drop_capabilities()?;
    let mut own = confinement(&internal::unpacker()?, FilterMode::Direct)?;
    own.paths.push(PathRule { path: ".".into(), access: PathAccess::Write });
    let abi = landlock_abi().context("images need Landlock, which this kernel lacks or has not enabled")?;
    restrict_self(abi, &own.paths, Scope::OwnDomain)?;
    Ok(seccomp::load(&own.filter)?)
}
