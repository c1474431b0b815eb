"""A scraper's key, the metrics of sessions, pools, reloads and certificates, and the alert rules."""

import dataclasses
import re
import ssl
import subprocess

import pytest
import yaml

from harness.config import client_of, key_of, sha256, tenant, to_toml
from harness.daemon import REPO, Daemon
from harness.pools import run_warm
from harness.waiting import scaled, wait_for
from support.certificates import Pair
from support.cli import BINARY, cordon
from support.metrics import Metrics
from support.results import problem
from support.sessions import Session
from support.site import reload
from support.traffic import submit

PROMTOOL = REPO / ".venv/promtool/promtool"
RULES_FILE = REPO / "packaging/prometheus/alerts.yml"
RULES = yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
TENANTS = {"tenant": [tenant("boss", role="admin"), tenant("acme"), tenant("other")]}
SCRAPERS = {"metrics": {"key_sha256": [sha256(key_of("scraper"))]}}
FAULTS = 'cordon_sandbox_faults_total{runtime="bash"}'


def waits(short, long):
    """Each minute, this many jobs wait under a second, and this many over eight."""
    counts = {"1.024": short, "8.192": short, "16.384": short + long, "+Inf": short + long}
    return {f'cordon_queue_seconds_bucket{{le="{le}"}}': f"0+{count}x30" for le, count in counts.items()}


def held(percent):
    return {"cordon_session_memory_bytes": f"{percent}x30", "cordon_session_memory_limit_bytes": "100x30"}


def one(series, firing, quiet):
    return {series: firing}, {series: quiet}


# For each alert, half an hour of samples after which it fires, and another after which it is quiet.
CASES = {
    "CordonDown": one('up{job="cordon"}', "1x25 0x4", "1x29 0"),
    "CordonStoreDown": one("cordon_store_up", "1x25 0x4", "1x29 0"),
    "CordonStoreUnfit": (
        {'cordon_store_condition{condition="full"}': "1x30"},
        {'cordon_store_condition{condition="may_evict"}': "1x30"},
    ),
    "CordonBreakerOpen": one("cordon_breaker_state", "0x26 2 1 2 1", "0x26 2 1 0 0"),
    "CordonSandboxFaults": one(FAULTS, "0x25 1x4", "0x5 1x24"),
    "CordonQueueSlow": (waits(80, 20), waits(95, 5)),
    "CordonSessionMemoryFull": (held(95), held(85)),
    "CordonTemplateUnused": one("cordon_template_unused", "1x30", "_x25 1x5"),
    "CordonReloadRefused": one("cordon_config_reload_ok", "1x20 0x9", "1x20 0x6 1x2"),
    "CordonCertificateExpiring": one(
        "cordon_certificate_expiry_timestamp_seconds", f"{13 * 86400}x30", f"{15 * 86400}x30"
    ),
    "CordonSpansDropped": one("cordon_spans_dropped_total", "0+9x30", "0x26 9x3"),
}


def promtool(*args, stdin=b""):
    ran = subprocess.run([PROMTOOL, *args], input=stdin, capture_output=True, timeout=scaled(60))
    assert ran.returncode == 0, (ran.stdout + ran.stderr).decode()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return Pair(tmp_path_factory.mktemp("scraping") / "pair")


@pytest.fixture(scope="module")
def daemon(pair):
    with Daemon(BINARY, config=to_toml(TENANTS | SCRAPERS) + pair.config) as started:
        yield started


@pytest.fixture(scope="module")
def clients(daemon):
    names = ("scraper", "boss", "acme", "other", "stranger")
    return {name: dataclasses.replace(daemon.unix_client, key=key_of(name)) for name in names}


def test_only_scrapers_and_admins_read_the_metrics(clients):
    statuses = {name: client.get("/metrics").status for name, client in clients.items()}
    assert statuses == {"scraper": 200, "boss": 200, "acme": 403, "other": 403, "stranger": 401}


def test_a_scrapers_key_opens_nothing_else(clients):
    scraper = clients["scraper"]
    for reply in (submit(scraper), scraper.get("/v1/status"), scraper.get("/v1/tools")):
        assert "only /metrics" in problem(reply, 401)


def test_without_the_table_any_tenant_reads_them_and_a_reload_closes_that(site):
    own = site.start(tenant("guest", role="guest"))
    guest = client_of(own, "guest")
    assert Metrics(guest)("certificate_expiry_timestamp_seconds", certificate="tls.cert") is None
    assert reload(own, site.config(tenant("guest", role="guest"), metrics={}))
    assert guest.get("/metrics").status == 403


def test_a_tenants_key_cannot_be_a_scrapers(tmp_path):
    (tmp_path / "cordon.toml").write_text(to_toml(SCRAPERS | {"tenant": [tenant("scraper")]}))
    checked = cordon("config", "check", tmp_path / "cordon.toml")
    assert checked.returncode != 0 and "has this key too" in checked.stderr


def test_the_status_hides_what_other_tenants_jobs_made(clients):
    def policies(name):
        return {pool["policy"] for pool in clients[name].get("/v1/status").json()["pools"]}

    assert submit(clients["acme"], policy="strict").status == 200
    wait_for("the shared pool", lambda: "strict" in policies("boss"))
    assert "strict" not in policies("other")


def test_starts_and_pools_are_counted(clients):
    def starts():
        metrics = Metrics(clients["scraper"])
        return [metrics("starts_total", runtime="python", start=start) or 0 for start in ("warm", "cold")]

    run_warm(clients["acme"], "")
    warm, cold = starts()
    is_warm = clients["acme"].run("")["isolation"]["start"] == "warm"
    assert warm >= 1 and starts() == [warm + is_warm, cold + (not is_warm)]
    wait_for("a ready cell", lambda: Metrics(clients["scraper"])("pool_cells_ready", runtime="python"))
    metrics = Metrics(clients["scraper"])
    assert metrics("pools", runtime="python") >= 1 and metrics("pool_cells_target", runtime="python") >= 1


def test_sessions_are_counted(clients):
    def states():
        metrics = Metrics(clients["scraper"])
        return [metrics("sessions", state=state) for state in ("running", "paused")]

    with Session(clients["acme"], "bash") as session:
        session.run("true")
        assert states() == [1, 0]
        metrics = Metrics(clients["scraper"])
        assert 0 < metrics("session_memory_bytes") < metrics("session_memory_limit_bytes")
        assert session.client.post(f"{session.path}/pause", {}).status == 200
        assert states() == [0, 1]
    wait_for("the session to go", lambda: states() == [0, 0])
    metrics = Metrics(clients["scraper"])
    assert [metrics("session_events_total", event=event) for event in ("opened", "paused", "closed")] == [
        1
    ] * 3


# After 2049, a certificate writes its dates in another form.
@pytest.mark.parametrize("days", ["30", "20000"])
def test_the_certificates_expiry_follows_a_reload(daemon, clients, pair, days):
    renew = ["openssl", "req", "-x509", "-key", pair.key, "-subj", "/CN=localhost", "-days", days]
    subprocess.run([*renew, "-out", pair.cert], check=True, capture_output=True)
    printed = subprocess.check_output(["openssl", "x509", "-in", pair.cert, "-noout", "-enddate"], text=True)
    assert reload(daemon, daemon.config_path.read_text())
    expiry = Metrics(clients["scraper"])("certificate_expiry_timestamp_seconds", certificate="tls.cert")
    assert expiry == ssl.cert_time_to_seconds(printed.strip().removeprefix("notAfter="))


def test_a_reload_that_would_open_the_metrics_is_refused_and_counted(daemon, clients, pair):
    before, config = Metrics(clients["scraper"]), daemon.config_path.read_text()
    assert not reload(daemon, to_toml(TENANTS) + pair.config)
    daemon.config_path.write_text(config)
    after = Metrics(clients["scraper"])
    for name in ("config_reloads_total", "config_reloads_refused_total"):
        assert after(name) == before(name) + 1
    assert after("config_loaded_timestamp_seconds") == before("config_loaded_timestamp_seconds") > 0
    assert "no [metrics]" in daemon.log()


def test_promtool_accepts_a_scrape_which_has_every_metric_of_the_rules(clients):
    submit(clients["acme"])
    plain = clients["scraper"].request("GET", "/metrics", headers={"Accept": "text/plain"})
    assert plain.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    promtool("check", "metrics", stdin=plain.body)
    named = {name for rule in RULES for name in re.findall(r"cordon_\w+", rule["expr"])}
    text = Metrics(clients["scraper"]).text
    sampled = set(re.findall(r"^cordon_\w+", text, re.MULTILINE))
    # This one has a sample only while something is wrong.
    assert named - sampled <= {"cordon_template_unused"}
    assert "acme" not in text


def test_each_alert_fires_and_is_quiet_when_it_should(tmp_path):
    promtool("check", "rules", RULES_FILE)
    assert [rule["alert"] for rule in RULES] == list(CASES)
    assert all(rule["annotations"].keys() == {"summary", "action"} for rule in RULES)
    tests = []
    for alert, (firing, quiet) in CASES.items():
        query = {"expr": f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})', "eval_time": "30m"}
        for samples, expected in ((firing, [{"labels": "{}", "value": 1}]), (quiet, [])):
            series = [{"series": name, "values": values} for name, values in samples.items()]
            checks = [query | {"exp_samples": expected}]
            tests.append({"interval": "1m", "input_series": series, "promql_expr_test": checks})
    (tmp_path / "tests.yml").write_text(yaml.safe_dump({"rule_files": [str(RULES_FILE)], "tests": tests}))
    promtool("test", "rules", tmp_path / "tests.yml")
