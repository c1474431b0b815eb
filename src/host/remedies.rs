//! What to do about a host that cannot build cells, or lacks a layer.

use super::cgroups::own_cgroup;
use super::container::{self, Obstacle};
use anyhow::{Result, anyhow, bail};
use wire::Layer;

/// Adds the remedies to a failure of the user, mount or pid namespace. Those of a container are given all at once.
pub fn no_namespaces(cause: anyhow::Error) -> anyhow::Error {
    let mut remedies: Vec<String> = for_sysctls().into_iter().map(str::to_owned).collect();
    remedies.extend(container::obstacles_to_cells().iter().map(Obstacle::explained));
    if remedies.is_empty() {
        remedies.push("use Linux 5.13 or later, with user, mount and pid namespaces".to_owned());
    } else {
        remedies.extend(container::unusable_cgroup(&own_cgroup()).as_ref().map(Obstacle::explained));
    }
    let remedies = remedies.join(".\nRemedy: ");
    anyhow!("{cause:#}\nRemedy: {remedies}.\nThe user, mount and pid namespaces cannot be waived.")
}

/// For a daemon, which would otherwise fail at whichever step first needs one, and not say which.
pub fn require_capabilities() -> Result<()> {
    match container::missing_capabilities() {
        Some(Obstacle { cause, remedy, .. }) => bail!("{cause}\nRemedy: {remedy}."),
        None => Ok(()),
    }
}

pub fn for_layer(layer: Layer, cgroup_v2: bool) -> String {
    let on_host = for_layer_on_host(layer, cgroup_v2);
    let obstacle = match layer {
        Layer::Memory | Layer::Cpu | Layer::Pids => container::unusable_cgroup(&own_cgroup()),
        _ => container::seccomp_filter(),
    };
    match obstacle {
        Some(obstacle) => format!("{}. Outside a container, {on_host}", obstacle.explained()),
        None => on_host.to_owned(),
    }
}

fn for_layer_on_host(layer: Layer, cgroup_v2: bool) -> &'static str {
    let is_root = nix::unistd::geteuid().is_root();
    match layer {
        Layer::Landlock => {
            "use Linux 5.13 or later with CONFIG_SECURITY_LANDLOCK, and add `landlock` to `lsm=` on the kernel's \
             command line"
        }
        Layer::Seccomp => {
            "use a kernel with CONFIG_SECCOMP_FILTER, and a container profile that allows seccomp"
        }
        Layer::Net | Layer::Ipc | Layer::Uts | Layer::Cgroupns => {
            "raise the sysctl user.max_*_namespaces for it, and use a container profile that allows unshare"
        }
        _ if cgroup_v2 && is_root => {
            "give cordon a cgroup of its own: set Delegate=yes in its unit, or start it with \
             `systemd-run --scope -p Delegate=yes`"
        }
        _ if cgroup_v2 => {
            "start cordon with `systemd-run --user --scope -p Delegate=yes`; if a controller is still missing, \
             have root run `systemctl edit user@.service` and set `Delegate=cpu memory pids`"
        }
        _ if is_root => "mount the memory, cpu, cpuacct and pids controllers writable under /sys/fs/cgroup",
        _ => {
            "run cordon as root, or boot with systemd.unified_cgroup_hierarchy=1: cgroup v1 is not delegated to \
             users"
        }
    }
}

fn for_sysctls() -> Option<&'static str> {
    let is = |name: &str, value: &str| {
        std::fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|text| text.trim() == value)
    };
    if is("user/max_user_namespaces", "0") {
        Some("run `sysctl -w user.max_user_namespaces=65536`")
    } else if is("kernel/unprivileged_userns_clone", "0") {
        Some("run cordon as root, or `sysctl -w kernel.unprivileged_userns_clone=1`")
    } else if is("kernel/apparmor_restrict_unprivileged_userns", "1") {
        Some(
            "run cordon as root, or load an AppArmor profile that grants it `userns`, as the Debian package does; \
             give a container that profile (Docker and Podman: `--security-opt apparmor=cordon`; Kubernetes: \
             `appArmorProfile: {type: Localhost, localhostProfile: cordon}`)",
        )
    } else {
        None
    }
}
