"""What cordon says in a container that lacks something, and the files that deploy it."""

import json
import re

import pytest
import tomllib
import yaml

from harness.daemon import REPO, Daemon, StartError
from support.cli import BINARY, cordon
from support.container import CAPABILITIES, IMAGE_CONFIG, SECCOMP_PROFILE
from support.like_a_container import wrapper

SECCOMP_OPTIONS = ["--security-opt seccomp=", "seccompProfile"]
PROC_OPTIONS = ["systempaths=unconfined", "unmask=/proc/*", "procMount: Unmasked"]
CGROUP_OPTIONS = ["writable-cgroups=true", "cgroup_writable"]
SECRET = "0123456789abcdef" * 4


def start_error(words_before):
    with pytest.raises(StartError) as refusal, Daemon(BINARY, wrapper=words_before):
        pass
    return str(refusal.value)


@pytest.mark.parametrize(
    ("restriction", "options"),
    [
        *[(call, [call, *SECCOMP_OPTIONS]) for call in ("unshare", "clone3", "pivot_root", "sethostname")],
        ("masked-proc", PROC_OPTIONS),
        ("read-only-cgroup", CGROUP_OPTIONS),
    ],
)
def test_the_daemon_names_the_missing_option_and_no_other(restriction, options):
    error = start_error(wrapper(restriction))
    assert [option for option in options if option not in error] == []
    others = {*SECCOMP_OPTIONS, *PROC_OPTIONS, *CGROUP_OPTIONS, "Linux 5."} - set(options)
    assert [option for option in others if option in error] == []


def test_doctor_names_every_missing_option_at_once():
    restrictions = wrapper("masked-proc", "read-only-cgroup", "apparmor", "unshare", "clone3")
    done = cordon("doctor", wrapper=["setpriv", "--bounding-set=-setpcap", *restrictions])
    options = [*SECCOMP_OPTIONS, *PROC_OPTIONS, *CGROUP_OPTIONS, "apparmor=unconfined", "--cap-add SETPCAP"]
    assert done.returncode == 1
    assert [option for option in options if option not in done.stdout] == []


@pytest.mark.parametrize("capability", CAPABILITIES)
def test_the_daemon_names_a_missing_capability(capability):
    error = start_error(["setpriv", f"--bounding-set=-{capability.lower()}"])
    assert f"Docker: `--cap-add {capability}`" in error
    assert f"add: [{capability}]" in error


def test_sys_admin_without_sys_ptrace_is_warned_of():
    with Daemon(BINARY, wrapper=["setpriv", "--bounding-set=-sys_ptrace"]) as daemon:
        assert "--cap-add SYS_PTRACE" in daemon.log()


def test_a_small_range_of_ids_is_named():
    done = cordon("run", "-c", "", wrapper=["unshare", "--map-root-user"])
    assert done.returncode == 125
    assert "--userns auto:size=65536" in done.stderr


def test_the_six_capabilities_are_enough():
    kept = "".join(f",+{name.lower()}" for name in CAPABILITIES)
    only_those = ["setpriv", f"--bounding-set=-all{kept}"]
    with Daemon(BINARY, wrapper=only_those) as daemon:
        result = daemon.client.run("echo ran", "bash")
    assert result["stdout"] == "ran\n"
    assert "missing" not in result["isolation"]


def test_the_seccomp_profile_allows_every_call_that_a_built_in_policy_does():
    rules = json.loads(SECCOMP_PROFILE.read_text())["syscalls"]
    allowed = {name for rule in rules if rule["action"] == "SCMP_ACT_ALLOW" for name in rule["names"]}
    wanted = set()
    for path in (REPO / "policies").rglob("*.toml"):
        for group in tomllib.loads(path.read_text()).get("group", []):
            if group["action"] == "allow":
                wanted.update(group["calls"])
    assert "execve" in wanted
    assert wanted - allowed == set()


def compose_service():
    return yaml.safe_load((REPO / "packaging/compose/dify.yaml").read_text())["services"]["sandbox"]


def manifests():
    folder = REPO / "packaging/kubernetes/base"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    return [manifest for name in names for manifest in yaml.safe_load_all((folder / name).read_text())]


def pod_container():
    pods = {
        one["metadata"]["name"]: one["spec"]["template"]
        for one in manifests()
        if one["kind"] == "StatefulSet"
    }
    [container] = pods["cordon"]["spec"]["containers"]
    return container


def compose_variables():
    """Each `${NAME:-default}` gives its default, and each `${NAME:?message}` a secret."""

    def expand(match):
        return match[2] if match[1] == "-" else SECRET

    given = compose_service()["environment"]
    return {name: re.sub(r"\$\{\w+:([-?])([^}]*)\}", expand, value) for name, value in given.items()}


def pod_variables():
    variables = {}
    for entry in pod_container()["env"]:
        if "value" in entry:
            variables[entry["name"]] = re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], entry["value"])
        else:
            variables[entry["name"]] = SECRET if "secretKeyRef" in entry["valueFrom"] else "cordon"
    return variables


@pytest.mark.parametrize("variables", [compose_variables, pod_variables])
def test_the_files_variables_are_valid_settings(variables):
    given = {"PATH": "/usr/bin:/bin", **variables()}
    done = cordon("config", "check", IMAGE_CONFIG, env=given)
    assert done.returncode == 0, done.stderr
    # The check would pass too if it did not read them.
    misspelt = {f"{name}X" if "__" in name else name: value for name, value in given.items()}
    assert cordon("config", "check", IMAGE_CONFIG, env=misspelt).returncode != 0


def test_the_files_ask_for_the_six_capabilities_and_hold_no_key():
    service, context = compose_service(), pod_container()["securityContext"]
    assert (service["cap_drop"], service["cap_add"]) == (["ALL"], CAPABILITIES)
    assert context["capabilities"] == {"drop": ["ALL"], "add": CAPABILITIES}
    assert "privileged" not in service | context
    assert compose_variables()["CORDON_API_KEY"] == pod_variables()["CORDON_API_KEY"] == SECRET
    assert "Secret" not in [manifest["kind"] for manifest in manifests()]


def test_every_selector_matches_a_pod():
    labels = [
        one["spec"]["template"]["metadata"]["labels"] for one in manifests() if one["kind"] == "StatefulSet"
    ]
    for manifest in manifests():
        if spec := manifest.get("spec"):
            selector = spec.get("selector") or spec["podSelector"]
            assert selector.get("matchLabels", selector) in labels, manifest["metadata"]
