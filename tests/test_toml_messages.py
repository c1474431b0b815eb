"""An error in a TOML file says what to type."""

import pytest

from support.cli import cordon


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ('[tenant]\nname = "a"', 1, "write `[[tenant]]`"),
        ('[[tenant]]\nname = "a"\n[tenant.rate]\nrequests = 1', 3, "write `[[tenant.rate]]`"),
        ('[[server]]\nlisten = "a"', 1, "write `[server]`"),
        ("[[sessions]]", 1, "write `[sessions]`"),
        ("[[queue]]", 1, "write `[queue]`"),
        ('[[tenant]]\nname = "a"\nkey_sha256 = "9f"', 3, "put it in brackets"),
        ('[job_defaults]\nmemory_mb = "512M"', 2, "a number of MiB"),
        ('[job_defaults]\ntimeout_ms = "5s"', 2, "a number of milliseconds"),
        ('[queue]\ndepth = "10"', 2, "a whole number; remove the quotes"),
        ("[queue]\ndepth = 1.5", 2, "the float `1.5`, and should be a whole number"),
        ("[pool]\ncells = -1", 2, "a whole number from 0 to 65535"),
        ('[dify]\npreload = "yes"', 2, "true or false"),
        ("[server]\nlisten = 8700", 2, "put it in quotes"),
        ('[[tenant]]\nname = "a"\nquota = 5', 3, "should be a table"),
        ("[usage]\nkeep = 90", 2, "at least one day"),
        ("```toml\n[server]\n```", 1, "Markdown"),
        ("server:\n  listen: a", 1, "YAML"),
        ('{"server": {}}', 1, "JSON"),
        ("[server]\n; a comment", 2, "starts with #"),
        ('[server]\n"a\\u001b[2J\\u202e" = 1', 2, "a\\u{1b}[2J\\u{202e}"),
    ],
)
def test_in_a_configuration(tmp_path, text, line, said):
    file = tmp_path / "cordon.toml"
    file.write_text(text + "\n")
    done = cordon("config", "check", file)
    assert done.returncode == 1 and f"{file}:{line}:" in done.stderr and said in done.stderr, done.stderr


def test_in_a_policy(tmp_path):
    file = tmp_path / "mine.toml"
    file.write_text('version = 1\n[group]\nname = "a"\n')
    done = cordon("policy", "check", file)
    assert "write `[[group]]`" in done.stdout + done.stderr
