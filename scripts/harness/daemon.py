"""One `cordon serve` process, with its state, socket and log in a temporary folder."""

import os
import re
import secrets
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.client import Client
from harness.waiting import scaled, wait_for

REPO = Path(__file__).resolve().parents[2]


class StartError(Exception):
    """The daemon exited before it was ready. The message is its log."""


def public_folder() -> Path:
    """A new temporary folder that the gateway's and the jobs' users can enter."""
    folder = Path(tempfile.mkdtemp(prefix="cordon-harness-"))
    folder.chmod(0o755)
    return folder


class Daemon:
    """Runs for the length of a `with` block, inside which it may be stopped and started on the same state.

    `config` is the text of a configuration file. `wrapper` is a command that execs its arguments.
    With `generate_key`, the daemon is given no key and makes its own. It inherits `pass_fds`.
    """

    def __init__(
        self,
        binary: Path,
        *,
        args: Sequence[str] = (),
        config: str | None = None,
        env: Mapping[str, str] | None = None,
        wrapper: Sequence[str] = (),
        generate_key: bool = False,
        listen: str = "127.0.0.1:0",
        pass_fds: Sequence[int] = (),
    ) -> None:
        self.folder = public_folder()
        self.state_dir = self.folder / "state"
        self.temp_dir = self.folder / "tmp"
        self.socket_path = self.folder / "cordon.sock"
        self.config_path = self.folder / "cordon.toml"
        self._log_path = self.folder / "log"
        self._process: subprocess.Popen[bytes] | None = None
        self._port = 0
        self._pass_fds = pass_fds
        self.temp_dir.mkdir()
        self.temp_dir.chmod(0o1777)

        self._command = [*wrapper, str(binary), "serve", "--listen", listen, *args]
        self._command += ["--socket", str(self.socket_path), "--state-dir", str(self.state_dir)]
        if config is not None:
            self.config_path.write_text(config)
            self._command += ["--config", str(self.config_path)]

        self._env = {name: value for name, value in os.environ.items() if not name.startswith("CORDON_")}
        if not generate_key:
            self._env["CORDON_API_KEY"] = secrets.token_hex(24)
        # Compilers' caches take seconds to build, so a daemon has them only if its configuration asks.
        if "shared_caches" not in (config or ""):
            self._env["CORDON_COMPILE__SHARED_CACHES"] = "false"
        self._env |= {"TMPDIR": str(self.temp_dir), **(env or {})}

    def __enter__(self) -> "Daemon":
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop()
        finally:
            shutil.rmtree(self.folder)

    @property
    def pid(self) -> int:
        """The supervisor's."""
        assert self._process is not None, "the daemon was never started"
        return self._process.pid

    @property
    def key(self) -> str:
        return self._env.get("CORDON_API_KEY") or (self.state_dir / "api-key").read_text().strip()

    @property
    def client(self) -> Client:
        return Client(("127.0.0.1", self._port), self.key)

    @property
    def unix_client(self) -> Client:
        return Client(self.socket_path, self.key)

    def log(self) -> str:
        """What the daemon has written since it was last started."""
        return self._log_path.read_text(errors="replace")

    def launch(self) -> None:
        """Starts it without waiting."""
        with self._log_path.open("wb") as log:
            self._process = subprocess.Popen(
                self._command,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=self._pass_fds,
            )

    def start(self) -> None:
        self.launch()
        try:
            wait_for("the daemon to be ready", self._is_ready, seconds=30)
        except TimeoutError as error:
            raise TimeoutError(f"{error}; its log:\n{self.log()}") from None

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int | None:
        """Signals the supervisor alone, waits for it, and returns its exit status."""
        if self._process is None:
            return None
        self._process.send_signal(how)
        return self.wait()

    def wait(self) -> int:
        """Waits for the supervisor to exit, and returns its exit status."""
        assert self._process is not None, "the daemon was never started"
        try:
            return self._process.wait(scaled(30))
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
            raise

    def _is_ready(self) -> bool:
        if self._process is None or self._process.poll() is not None:
            raise StartError(self.log())
        announced = re.search(r"listening on (https?://[\d.]+):(\d+)\D", self.log())
        if announced is None:
            return False
        self._port = int(announced[2])
        is_plain = announced[1] == "http://127.0.0.1"
        return Client(("127.0.0.1", self._port) if is_plain else self.socket_path, None).is_ready()
