"""Every role against every route, and what an operator can change of that."""

import dataclasses
import re

import pytest

from harness.config import client_of, tenant
from support.cli import cordon
from support.results import problem
from support.tools import call, listed, post, script, with_tools
from support.traffic import submit

ROLES = ["stranger", "guest", "user", "service", "admin"]
# The routes, under the first of the roles that may use them.
RULES = {
    "stranger": ["GET /healthz", "GET /readyz", "GET /openapi.json", "GET /health", "GET /v1/ping"],
    "guest": [
        "GET /metrics",
        "GET /v1/runtimes",
        "GET /v1/environments",
        "GET /v1/status",
        "GET /v1/usage",
        "GET /v1/tools",
        "POST /v1/tools",
        "POST /v1/tools/{name}",
        "POST /mcp",
        "POST /mcp/workspace",
        "DELETE /mcp/workspace",
        "POST /v1/grants",
        "GET /v1/grants",
        "GET /v1/grants/{id}",
        "GET /v1/sandbox/dependencies",
        "GET /v1/sandbox/dependencies/refresh",
        "POST /v1/sandbox/dependencies/update",
        "GET /languages",
        "GET /languages/all",
        "GET /languages/{id}",
        "GET /statuses",
        "GET /config_info",
        "GET /about",
        "GET /workers",
        "POST /authenticate",
        "POST /v1/guard/input",
        "POST /v1/guard/output",
        "POST /v1/guard/wrap",
        "POST /v1/guard/prompt",
        "POST /v1/tokens/estimate",
        "POST /v1/budget/reservations",
        "POST /v1/budget/reservations/{id}/settle",
    ],
    "user": [
        "POST /v1/run",
        "POST /v1/batch",
        "POST /v1/jobs",
        "GET /v1/jobs/{id}",
        "DELETE /v1/jobs/{id}",
        "GET /v1/jobs/{id}/events",
        "POST /v1/sessions",
        "POST /v1/sessions/{id}/links",
        "GET /v1/sessions/{id}/ports/{port}/{path}",
        "GET /v1/sessions/{id}/processes/{pid}/terminal",
        "GET /v1/sessions",
        "GET /v1/sessions/{id}",
        "PATCH /v1/sessions/{id}",
        "POST /v1/sessions/{id}/pause",
        "POST /v1/sessions/{id}/resume",
        "POST /v1/sessions/{id}/fork",
        "GET /v1/sessions/{id}/contexts",
        "POST /v1/sessions/{id}/contexts",
        "POST /v1/sessions/{id}/contexts/{name}/restart",
        "DELETE /v1/sessions/{id}/contexts/{name}",
        "POST /v1/sessions/{id}/processes",
        "GET /v1/sessions/{id}/processes",
        "GET /v1/sessions/{id}/processes/{pid}",
        "GET /v1/sessions/{id}/processes/{pid}/events",
        "POST /v1/sessions/{id}/processes/{pid}/stdin",
        "POST /v1/sessions/{id}/processes/{pid}/signal",
        "POST /v1/sessions/{id}/processes/{pid}/resize",
        "GET /v1/sessions/{id}/files",
        "DELETE /v1/sessions/{id}/files",
        "GET /v1/sessions/{id}/stat",
        "POST /v1/sessions/{id}/folders",
        "POST /v1/sessions/{id}/move",
        "GET /v1/sessions/{id}/watch",
        "GET /v1/sessions/{id}/archive",
        "PUT /v1/sessions/{id}/archive",
        "DELETE /v1/sessions/{id}",
        "POST /v1/sessions/{id}/run",
        "GET /v1/sessions/{id}/files/{path}",
        "PUT /v1/sessions/{id}/files/{path}",
        "DELETE /v1/sessions/{id}/files/{path}",
        "POST /v1/sandbox/run",
        "POST /run_code",
        "GET /v1/sessions/{id}/metrics",
        "POST /v2/sandboxes",
        "GET /v2/sandboxes",
        "GET /sandboxes/{id}",
        "DELETE /sandboxes/{id}",
        "POST /v2/sandboxes/{id}/connect",
        "POST /sandboxes/{id}/timeout",
        "POST /sandboxes/{id}/pause",
        "PUT /sandboxes/{id}/paused-retention",
        "POST /sandboxes/{id}/fork",
        "GET /sandboxes/{id}/metrics",
        "PUT /sandboxes/{id}/network",
        "POST /v3/templates",
        "POST /submissions",
        "GET /submissions",
        "POST /submissions/batch",
        "GET /submissions/batch",
        "GET /submissions/{token}",
        "DELETE /submissions/{token}",
        "POST /authorize",
    ],
    "admin": [
        "GET /v1/admin/tenants",
        "GET /v1/admin/jobs",
        "DELETE /v1/admin/jobs/{id}",
        "GET /v1/admin/sessions",
        "DELETE /v1/admin/sessions/{id}",
        "GET /v1/admin/usage",
        "POST /v1/grants/{id}/approve",
        "POST /v1/grants/{id}/deny",
        "POST /v1/grants/{id}/revoke",
    ],
}
LEAST_ROLE = {route: role for role, routes in RULES.items() for route in routes}

MATH = {"calculate", "symbolic_math"}
FILE_TOOLS = {"read_file", "write_file", "append_file", "list_files"}
USERS = MATH | FILE_TOOLS | {"run_code", "http_request", "graphql", "mine"}
TOOLS = {"guest": MATH, "user": USERS, "service": USERS, "admin": USERS | {"deploy", "search"}}
FILES = {
    "mine": script("echo 1"),
    "deploy": script("echo 1", "permission = 'ops'"),
    # Named like a permission that every role has.
    "search": script("echo 1", "permission = 'ops'"),
}


@pytest.fixture(scope="module")
def daemon():
    with with_tools(FILES, tenant=[tenant(role, role=role) for role in ROLES[1:]]) as started:
        yield started


@pytest.mark.parametrize("role", ROLES)
def test_every_route_has_a_rule_and_keeps_it(daemon, role):
    client = client_of(daemon, role)
    paths = dataclasses.replace(client, key=None).get("/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    assert "POST /v1/run" in routes
    # No role opens this one. Only a link does.
    routes.remove("GET /v1/links/{token}/{path}")
    assert client.get("/v1/links/forged/page").status == 403
    assert routes - LEAST_ROLE.keys() == set(), "add these to RULES"
    refusal = 401 if role == "stranger" else 403
    for route in sorted(routes):
        method, path = re.sub(r"{\w+}", "0" * 32, route).split()
        status = client.request(method, path, b"{}" if method in ("POST", "PUT") else None).status
        if ROLES.index(role) >= ROLES.index(LEAST_ROLE[route]):
            assert status < 500 and status not in (401, 403, 405), route
        else:
            assert status == refusal, route


@pytest.mark.parametrize("role", TOOLS)
def test_a_role_can_call_just_what_it_is_shown(daemon, role):
    client = client_of(daemon, role)
    assert listed(client) == TOOLS[role]
    statuses = {tool: post(client, tool).status for tool in TOOLS["admin"]}
    assert statuses == {tool: 200 if tool in TOOLS[role] else 403 for tool in statuses}


def test_a_guest_can_calculate(daemon):
    assert call(client_of(daemon, "guest"), "calculate", expression="6 * 7")["value"] == "42"


def test_an_operator_changes_roles_and_tenants():
    roles = {"guest": ["calculate"], "user": ["Code", "ops"]}
    tenants = [tenant(role, role=role) for role in ("guest", "user", "service")]
    tenants.append(tenant("filer", role="service", permissions=["files", "deploy"]))
    with with_tools(FILES, roles=roles, tenant=tenants) as own:
        guest, user, service, filer = (client_of(own, each["name"]) for each in tenants)
        assert listed(guest) == {"calculate"}
        assert listed(user) == listed(service) == {"run_code", "deploy", "search"}
        assert listed(filer) == FILE_TOOLS | {"deploy"}
        assert submit(service).status == 200
        problem(submit(filer), 403)
        call(filer, "write_file", session="s", path="a", content="")
        problem(post(filer, "run_code", session="s", code="1"), 403)


def test_a_misspelt_permission_is_an_error(tmp_path):
    (tmp_path / "cordon.toml").write_text("roles.guest = ['serch']")
    done = cordon("config", "check", tmp_path / "cordon.toml")
    assert done.returncode != 0 and 'did you mean "search"' in done.stderr
