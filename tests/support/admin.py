"""Reads an admin's lists and usage report, and ends what they show."""

from urllib.parse import urlencode

from harness.config import client_of, tenant
from harness.waiting import wait_for
from support.traffic import fetch

ADMIN = tenant("boss", role="admin")


def admin_of(daemon):
    return client_of(daemon, ADMIN["name"])


def node_id(daemon):
    return (daemon.state_dir / "cordon.node").read_text()


def listed(admin, kind, **query):
    return fetch(admin, f"/v1/admin/{kind}?{urlencode(query)}")[kind]


def wait_for_jobs(admin, *states):
    """The jobs, oldest first, once they are in these states."""

    def probe():
        jobs = listed(admin, "jobs")
        return [job["state"] for job in jobs] == list(states) and jobs

    return wait_for(f"jobs that are {states}", probe, 30)


def end(admin, kind, work_id):
    return admin.request("DELETE", f"/v1/admin/{kind}/{work_id}").status


def usage_rows(admin, **query):
    return fetch(admin, f"/v1/admin/usage?{urlencode(query)}")["usage"]


def usage_of(admin, name):
    """Summed over days, so that a test may run across midnight."""
    rows = usage_rows(admin, tenant=name)
    assert rows and {row["tenant"] for row in rows} == {name}
    return {amount: sum(row[amount] for row in rows) for amount in rows[0].keys() - {"tenant", "day"}}
