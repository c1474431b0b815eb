//! Finds the cgroup that this process is in.

use privileged::host::cgroup::Folders;
use std::path::{Path, PathBuf};

/// From the texts of `/proc/self/cgroup` and `/proc/self/mountinfo`. On v2 only `usage` is set, since
/// controllers have yet to be enabled.
pub(super) fn own_folders(cgroups: &str, mounts: &str) -> Folders {
    let find = |controller: &str| folder(cgroups, mounts, controller);
    let v1 = Folders {
        v2: false,
        memory: find("memory"),
        cpu: find("cpu"),
        usage: find("cpuacct"),
        pids: find("pids"),
    };
    match find("") {
        // A host with v1 controllers may mount an empty v2 hierarchy beside them.
        Some(unified) if v1.distinct().is_empty() => Folders { v2: true, usage: Some(unified), ..v1 },
        _ => v1,
    }
}

/// v2 is the hierarchy whose controller has no name.
fn folder(cgroups: &str, mounts: &str, controller: &str) -> Option<PathBuf> {
    let lists = |list: &str| list.split(',').any(|name| name == controller);
    let group = cgroups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        if lists(controllers) { Some(Path::new(group)) } else { None }
    })?;
    mounts.lines().find_map(|line| {
        let (mount, file_system) = line.split_once(" - ")?;
        let wanted = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => controller.is_empty(),
            ["cgroup", _, options] => lists(options),
            _ => false,
        };
        if !wanted {
            return None;
        }
        let mut fields =
            mount.split(' ').skip(3).map(|field| field.replace("\\040", " ").replace("\\134", "\\"));
        let (root, point) = (fields.next()?, fields.next()?);
        // In a container, the mount may start at the container's own group.
        Some(Path::new(&point).join(group.strip_prefix(root).ok()?).components().collect())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn v2_alone() {
        let mounts = "30 23 0:26 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw,nsdelegate";
        let found = own_folders("0::/system.slice/cordon.service\n", mounts);
        assert!(found.v2);
        assert_eq!(found.distinct(), [Path::new("/sys/fs/cgroup/system.slice/cordon.service")]);
    }

    #[test]
    fn v1_in_a_container_with_joined_controllers_and_an_idle_v2() {
        let cgroups = "4:memory:/docker/ab\n2:cpu,cpuacct:/docker/ab\n0::/\n";
        let mounts = "1 0 0:1 /docker/ab /cg/memory rw - cgroup cgroup rw,memory\n\
                      2 0 0:2 /docker/ab /cg/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n\
                      3 0 0:3 / /cg/unified rw - cgroup2 cgroup2 rw";
        let found = own_folders(cgroups, mounts);
        assert!(!found.v2 && found.pids.is_none());
        assert_eq!(found.distinct(), [Path::new("/cg/cpu,cpuacct"), Path::new("/cg/memory")]);
    }
}
