"""A cgroup beneath this process's own, which stands in for a small host."""

import contextlib
import secrets

from harness.waiting import wait_for
from support import host


@contextlib.contextmanager
def small_host(memory_mb):
    """Gives a `wrapper` for a daemon, which then has this much memory for itself and its jobs."""
    if host.CGROUP_VERSION == "v2":
        # This process's own group cannot have children with controllers, so systemd makes one.
        scope = ["systemd-run", "--quiet", "--scope", "-p", "Delegate=yes"]
        yield [*scope, "-p", f"MemoryMax={memory_mb}M", "-p", "OOMPolicy=continue"]
        return
    own = next(path for path in host.cgroups("self") if (path / "memory.limit_in_bytes").exists())
    group = own / f"small-host-{secrets.token_hex(4)}"
    group.mkdir()
    try:
        (group / "memory.limit_in_bytes").write_text(str(memory_mb << 20))
        yield ["sh", "-c", 'echo $$ > "$0" && exec "$@"', str(group / "cgroup.procs")]
    finally:
        wait_for("the cgroup to empty", lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()
