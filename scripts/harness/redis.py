"""A private `redis-server` on a loopback port, with its data in a temporary folder."""

import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from harness.waiting import scaled, wait_for


def spare_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return int(spare.getsockname()[1])


class Redis:
    """Runs for the length of a `with` block, inside which it may be paused, or stopped and started.

    It keeps its port and its data across a restart. `options` are added to its command line.
    """

    _READY = "Ready to accept connections"

    def __init__(self, *options: object) -> None:
        self._options = [str(option) for option in options]
        self._folder = Path(tempfile.mkdtemp(prefix="cordon-redis-"))
        self._log_path = self._folder / "log"
        self._process: subprocess.Popen[bytes] | None = None
        self.port = spare_port()

    def __enter__(self) -> "Redis":
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        shutil.rmtree(self._folder)

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.port}"

    @property
    def dump(self) -> Path:
        """Read at each start, and written at each stop."""
        return self._folder / "dump.rdb"

    def command(self, *words: object) -> str:
        """What `redis-cli` prints for one command."""
        command = ["redis-cli", "-h", "127.0.0.1", "-p", str(self.port), *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=scaled(30)).stdout

    def info(self, name: str) -> str:
        """One field of `INFO all`, or nothing if it has no such field."""
        fields = dict(line.split(":", 1) for line in self.command("INFO", "all").splitlines() if ":" in line)
        return fields.get(name, "")

    def scripts_run(self) -> int:
        """Each operation of the store is one script."""
        return int(self.info("cmdstat_evalsha").split(",")[0].removeprefix("calls=") or 0)

    def _arguments(self) -> Sequence[str]:
        # Any save point makes Redis save on SIGTERM. This one is never reached otherwise.
        return ["--save", "86400", "1", *self._options]

    def start(self) -> None:
        command = ["redis-server", *self._arguments(), "--bind", "127.0.0.1", "--port", str(self.port)]
        with self._log_path.open("wb") as log:
            self._process = subprocess.Popen(
                command, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        wait_for("Redis to be ready", self._is_ready)

    def stop(self) -> None:
        """Saves and exits. Clients find their connections closed, and new ones refused."""
        self._started().terminate()
        self._started().wait(scaled(30))

    def forget(self) -> None:
        """While it is stopped: the next start is an empty one."""
        (self._folder / "dump.rdb").unlink()

    def pause(self) -> None:
        """Connections stay open, and nothing is answered."""
        self._started().send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._started().send_signal(signal.SIGCONT)

    def _started(self) -> "subprocess.Popen[bytes]":
        assert self._process is not None, "Redis was never started"
        return self._process

    def _is_ready(self) -> bool:
        # The log, unlike an answer on the port, can only come from this server.
        log = self._log_path.read_text(errors="replace")
        if self._started().poll() is not None:
            raise RuntimeError(f"redis-server exited:\n{log}")
        return self._READY in log


class Sentinel(Redis):
    """Watches one master. `lines` are added to its configuration file."""

    _READY = "+monitor master"

    def __init__(self, name: str, master: Redis, *lines: str) -> None:
        super().__init__()
        self._config = self._folder / "sentinel.conf"
        self._config.write_text("\n".join([f"sentinel monitor {name} 127.0.0.1 {master.port} 1", *lines, ""]))

    def _arguments(self) -> Sequence[str]:
        return [str(self._config), "--sentinel"]
