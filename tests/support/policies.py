"""Writes policy files, and runs `cordon policy`."""

import json

from support.cli import cordon

BUILT_IN = ["compute", "default", "hardened", "strict", "workspace"]


def group(action, *calls, when=None, name="example"):
    """Five lines, the last of which has the calls, and a sixth for `when`."""
    text = f'[[group]]\nname = "{name}"\naction = "{action}"\nreason = "For {name}."\n'
    return text + f"calls = {json.dumps(calls)}\n" + (f"when = [{when}]\n" if when else "")


def write_policy(folder, *parts, name="own", extends="default"):
    """The parts begin on line 4."""
    path = folder / f"{name}.toml"
    path.write_text(f'version = 1\npurpose = "An example"\nextends = "{extends}"\n' + "".join(parts))
    return path


def policy(*args, status=0, **options):
    done = cordon("policy", *args, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def policy_json(*args, **options):
    return json.loads(policy(*args, "--json", **options).stdout)


def run_under(name, code):
    return json.loads(cordon("run", "--json", "--policy", name, "-c", code).stdout)


def verdict(name, call, *args):
    return policy("explain", name, call, *map(str, args)).stdout.split(":")[1].strip()
