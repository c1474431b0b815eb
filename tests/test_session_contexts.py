"""Listing, making, restarting and deleting a session's contexts."""

import pytest

from support.results import problem
from support.workspace import Workspace, body_of


@pytest.fixture
def session(client):
    with Workspace(client, "python") as opened:
        yield opened


def listed(session):
    contexts = body_of(session.ask("GET", "contexts"))["contexts"]
    return {(context["language"], context["name"]): context["runs"] for context in contexts}


def test_a_context_keeps_its_language_and_folder(session):
    session.tell("folders", {"path": "sub"})
    made = body_of(session.tell("contexts", {"language": "bash", "cwd": "sub"}), 201)
    name = made["name"]
    assert made == {"name": name, "language": "bash", "cwd": "sub", "runs": 0}
    assert session.printed("x=1; basename $PWD; cd /", None, context=name) == "sub\n"
    assert listed(session) == {("bash", name): 1, ("python", "default"): 0}

    assert body_of(session.tell(f"contexts/{name}/restart")) == made
    result = session.result("echo ${x-unset} $(basename $PWD)", None, context=name)
    assert (result["stdout"], result["state_lost"]) == ("unset sub\n", False)
    body_of(session.tell("pause"))
    assert session.printed("basename $PWD", None, context=name) == "sub\n"

    assert session.ask("DELETE", f"contexts/{name}").status == 204
    assert listed(session) == {("python", "default"): 0}
    problem(session.ask("DELETE", f"contexts/{name}"), 404)


def test_code_imports_from_the_folder_of_its_context(session):
    session.file("PUT", "sub/near.py", b"x = 42")
    body_of(session.tell("contexts", {"name": "own", "cwd": "sub"}), 201)
    assert session.printed("import near; print(near.x)", None, context="own") == "42\n"


def test_a_restart_keeps_files_processes_and_other_contexts(either_client):
    with Workspace(either_client, "python") as session:
        child = session.value(
            "import subprocess; open('f', 'w').close(); subprocess.Popen(['sleep', '99']).pid"
        )
        session.printed("x=kept")
        body_of(session.tell("contexts/default/restart"))
        assert session.value("'subprocess' in dir()") == "False"
        assert session.printed(f"kill -0 {child} && ls f && echo $x", context="default") == "f\nkept\n"
        assert session.ask("DELETE", "contexts/default", language="bash").status == 204
        assert session.printed("echo ${x-unset}") == "unset\n"


def test_a_context_that_a_run_named_can_be_restarted(session):
    session.printed("x=1", context="own")
    assert body_of(session.tell("contexts/own/restart"))["language"] == "bash"
    assert session.printed("echo ${x-unset}", context="own") == "unset\n"


def test_bad_contexts_are_refused(session):
    session.file("PUT", "file", b"")
    for field, value in [("name", "a/b"), ("language", "c"), ("cwd", "missing"), ("cwd", "file")]:
        assert field in problem(session.tell("contexts", {field: value}), 422)
    problem(session.tell("contexts", {"name": "default"}), 409)
    for number in range(16):
        body_of(session.tell("contexts", {"name": f"c{number}"}), 201)
    problem(session.tell("contexts", {"name": "c0"}), 409)
    assert "16" in problem(session.tell("contexts"), 422)
    assert "is for python" in problem(session.submit("", context="c0", language="bash"), 422)
