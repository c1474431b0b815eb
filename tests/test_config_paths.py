"""`~` in configured paths, and secrets in places that jobs can see."""

import base64

import pytest

from harness.config import tenant, to_toml
from harness.daemon import Daemon, StartError
from support.cli import BINARY, cordon

TOTP_SECRET = base64.b32encode(b"0123456789abcdefghij").decode()


def test_a_tilde_is_the_home_folder(folder):
    (folder / "policies").mkdir()
    (folder / "data").write_text("from home\n")
    config = to_toml({"sandbox": {"policy_dir": "~/policies"}, "runtime.bash": {"paths": ["~/data"]}})
    with Daemon(BINARY, config=config, env={"HOME": str(folder)}) as daemon:
        assert daemon.client.run(f"cat {folder}/data", "bash")["stdout"] == "from home\n"


def test_another_users_home_is_refused(tmp_path):
    (tmp_path / "cordon.toml").write_text(to_toml({"server": {"state_dir": "~ann/cordon"}}))
    done = cordon("config", "check", tmp_path / "cordon.toml")
    assert done.returncode != 0 and "~ann/cordon: only ~/" in done.stderr


@pytest.mark.parametrize(
    "sections",
    [
        {"tenant": [tenant("acme", role="admin", totp_secret=TOTP_SECRET)]},
        {"store": {"redis": "redis://:canary@127.0.0.1:1"}},
    ],
    ids=["totp", "redis"],
)
def test_a_configuration_that_jobs_could_read_may_hold_no_secret(folder, sections):
    path, shown = folder / "cordon.toml", {"runtime.bash": {"paths": [str(folder)]}}

    def run(config, mode):
        path.write_text(to_toml(config))
        path.chmod(mode)
        return cordon("run", "--config", path, "--language", "bash", "-", stdin="true")

    assert f"jobs could read the secret in {path}" in run(shown | sections, 0o644).stderr
    assert run(shown | sections, 0o600).returncode == 0
    assert run(shown, 0o644).returncode == 0


def test_a_state_folder_that_jobs_could_read_is_refused():
    daemon = Daemon(BINARY, config="")
    daemon.config_path.write_text(to_toml({"runtime.bash": {"paths": [str(daemon.folder)]}}))
    daemon.state_dir.mkdir(mode=0o755)
    with pytest.raises(StartError, match=f"jobs could read the secret in {daemon.state_dir}"), daemon:
        pass
