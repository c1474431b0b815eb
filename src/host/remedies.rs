//! What to do about a host that cannot build cells, or lacks a layer.

use anyhow::anyhow;
use wire::Layer;

/// Adds the likeliest remedy to a failure of the user, mount or pid namespace.
pub fn no_namespaces(cause: anyhow::Error) -> anyhow::Error {
    anyhow!("{cause:#}\nRemedy: {}. The user, mount and pid namespaces cannot be waived.", for_namespaces())
}

pub fn for_layer(layer: Layer, cgroup_v2: bool) -> &'static str {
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

fn for_namespaces() -> &'static str {
    let is = |name: &str, value: &str| {
        std::fs::read_to_string(format!("/proc/sys/{name}")).is_ok_and(|text| text.trim() == value)
    };
    if is("user/max_user_namespaces", "0") {
        "run `sysctl -w user.max_user_namespaces=65536`"
    } else if is("kernel/unprivileged_userns_clone", "0") {
        "run cordon as root, or `sysctl -w kernel.unprivileged_userns_clone=1`"
    } else if is("kernel/apparmor_restrict_unprivileged_userns", "1") {
        "run cordon as root, or load an AppArmor profile that grants it `userns`, as the Debian package does"
    } else {
        "use Linux 5.12 or later; in a container, allow user namespaces and leave /proc unmasked"
    }
}
