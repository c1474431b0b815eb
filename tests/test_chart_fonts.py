"""matplotlib's fallback fonts, outside the one-shot Python jobs that `cases/programs` covers."""

import json

from support.cli import cordon
from support.workspace import LONG, Workspace

CHART = "import matplotlib.pyplot as plt; plt.title('销售'); plt.savefig('p.png')"


def test_a_sessions_charts_use_an_installed_font(client):
    with Workspace(client, limits=LONG) as session:
        for code, language in [(CHART, "python"), (f'python3 -c "{CHART}"', "bash")]:
            result = session.result(code, language)
            assert (result["status"], "missing from" in result["stderr"]) == ("ok", False), result


def test_doctor_names_the_scripts_that_have_no_font():
    # Debian's matplotlib takes its own fonts from /usr/share/fonts, so only the others are hidden.
    hide = """
        for folder in /usr/share/fonts/*/*/ /usr/local/share/fonts/; do
            case $folder in */dejavu/ | */lyx/) continue ;; esac
            if [ -d "$folder" ]; then mount -t tmpfs none "$folder"; fi
        done
        exec "$@"
    """
    done = cordon(
        "doctor",
        "--json",
        "-l",
        "python",
        wrapper=["unshare", "--mount", "sh", "-ec", hide, "sh"],
        seconds=300,
    )
    [fonts] = [check for check in json.loads(done.stdout)["checks"] if check["name"] == "fonts"]
    assert (fonts["ok"], fonts["required"]) == (False, False)
    assert "Chinese" in fonts["detail"]
    assert "fonts-noto-cjk" in fonts["remedy"]
