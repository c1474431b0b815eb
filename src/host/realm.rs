//! Creates the realm, the user namespace above every cell, and finds the host ids for it.

use super::child::in_child_then;
use anyhow::{Context, Result};
use caps::{CapSet, Capability};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::unistd::{getegid, geteuid};
use privileged::host::{Identity, Realm};
use privileged::sys::process::Fork;
use std::fs;
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use wire::Fd;

/// Ids that systemd and Debian give to nobody; then some that fit a container with 65,536 ids.
/// The first id of the range in use is the gateway's.
const SPARE_IDS: [Range<u32>; 2] = [0x7000_0000..0x7100_0000, 32_768..60_000];
/// The uid of `nobody`, and the gid of its group.
pub const NOBODY: u32 = 65_534;
/// Ids for one daemon, and so its most cells.
const BLOCK: u32 = 2048;

/// Also gives what keeps other daemons on this host out of its ids, for as long as that is open.
pub fn create() -> Result<(Realm, Option<Fd>)> {
    let (owner, block) = match spare_ids() {
        Some(ids) => {
            let (first, claim) = claim_block(ids)?;
            (Identity { uid: first, gid: first }, Some(claim))
        }
        None if is_hosts_root() => anyhow::bail!(
            "this user namespace maps no spare ids, so cells would be root; map at least 65,536, or run cordon \
                 as an ordinary user"
        ),
        None => (Identity { uid: geteuid().as_raw(), gid: getegid().as_raw() }, None),
    };
    let count = if block.is_some() { BLOCK } else { 1 };
    let create = || {
        // The kernel counts what cells use (inotify instances, say) against the realm's creator.
        if block.is_some() && caps::has_cap(None, CapSet::Effective, Capability::CAP_SYS_ADMIN)? {
            prctl::set_keepcaps(true)?;
            owner.assume()?;
            caps::raise(None, CapSet::Effective, Capability::CAP_SYS_ADMIN)?;
        }
        unshare(CloneFlags::CLONE_NEWUSER).context("cannot create a user namespace")?;
        Ok(Fd::new(fs::File::open("/proc/self/ns/user")?))
    };
    let map = |pid| {
        let write = |file: &str, text: String| {
            fs::write(format!("/proc/{pid}/{file}"), text).with_context(|| format!("cannot write a {file}"))
        };
        write("setgroups", "deny".into())?;
        write("gid_map", format!("{0} {0} {count}", owner.gid))?;
        write("uid_map", format!("{0} {0} {count}", owner.uid))
    };
    let namespace = in_child_then(Fork::default(), create, map)?;
    Ok((Realm { namespace, owner, cell_ids: owner.uid + 1..owner.uid + count }, block))
}

/// A user namespace for an id-mapped mount, which then shows the files of `stored` as `owner`'s.
pub fn id_mapping(stored: Identity, owner: Identity) -> Result<Fd> {
    let create = || {
        unshare(CloneFlags::CLONE_NEWUSER).context("cannot create a user namespace")?;
        Ok(Fd::new(fs::File::open("/proc/self/ns/user")?))
    };
    let map = |pid| {
        fs::write(format!("/proc/{pid}/gid_map"), format!("{} {} 1", stored.gid, owner.gid))?;
        Ok(fs::write(format!("/proc/{pid}/uid_map"), format!("{} {} 1", stored.uid, owner.uid))?)
    };
    in_child_then(Fork::default(), create, map)
}

/// A uid and gid for the gateway where the host has no `cordon` user. `None` unless this process is root.
pub fn gateway_id() -> Option<u32> {
    spare_ids().map(|ids| ids.start)
}

/// False for the root of a rootless container, who is an ordinary user outside it.
fn is_hosts_root() -> bool {
    let map = fs::read_to_string("/proc/self/uid_map").unwrap_or_else(|_| "0 0".into());
    geteuid().is_root() && map.lines().any(|line| line.split_whitespace().take(2).eq(["0", "0"]))
}

fn spare_ids() -> Option<Range<u32>> {
    let mapped = |file: &str, ids: &Range<u32>| {
        fs::read_to_string(file).unwrap_or_default().lines().any(|line| {
            let numbers: Vec<u64> = line.split_whitespace().filter_map(|word| word.parse().ok()).collect();
            matches!(numbers[..], [first, _, count] if first <= ids.start.into() && first + count >= ids.end.into())
        })
    };
    let usable = |ids: &Range<u32>| mapped("/proc/self/uid_map", ids) && mapped("/proc/self/gid_map", ids);
    if geteuid().is_root() { SPARE_IDS.into_iter().find(usable) } else { None }
}

fn claim_block(ids: Range<u32>) -> Result<(u32, Fd)> {
    let claim = |first: u32| {
        let name = SocketAddr::from_abstract_name(format!("cordon-ids-{first}")).ok()?;
        let claim = UnixDatagram::bind_addr(&name).ok()?;
        Some((first, Fd::new(claim)))
    };
    let mut firsts = (ids.start + 1..ids.end - BLOCK).step_by(BLOCK as usize);
    firsts.find_map(claim).context("other cordon processes hold every block of cell ids")
}
