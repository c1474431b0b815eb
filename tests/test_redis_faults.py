"""Redis goes silent, fills, evicts or is a cluster, and a daemon freezes."""

import os
import signal
import time

from harness.config import client_of, tenant, to_toml
from harness.daemon import Daemon
from harness.redis import Redis, spare_port
from harness.waiting import wait_for
from support import host
from support.cli import BINARY
from support.metrics import Metrics
from support.queued import enqueue, hold, result
from support.relay import Relay
from support.sessions import Session
from support.traffic import fetch, keyed, refusal, submit, told_to_wait, used

MIB = 1 << 20


def assert_reported(daemon, condition, words):
    """In the log, the metrics and the status, and returns the reply of `/readyz`."""
    wait_for("the log to say so", lambda: words in daemon.log())
    assert Metrics(daemon.client)("store_condition", condition=condition) == 1
    assert condition in fetch(daemon.client, "/v1/status")["store"]["conditions"]
    reply = daemon.client.get("/readyz")
    assert words in reply.body.decode()
    return reply


def test_a_silent_connection_is_replaced_and_what_it_delivers_late_does_nothing():
    with Redis() as redis, Relay(redis.port) as relay:
        config = to_toml({"store": {"redis": f"redis://127.0.0.1:{relay.port}"}})
        with Daemon(BINARY, config=config) as daemon:
            client = daemon.client
            assert submit(client).status == 200
            relay.silence()
            told_to_wait(submit(client), 503, "store_down")
            wait_for("a new connection", lambda: client.get("/v1/usage").status == 200, seconds=15)
            wait_for("the daemon to recover", client.is_ready)

            relay.deliver()
            wait_for("Redis to refuse the late commands", lambda: "count=" in redis.info("errorstat_ERR"))
            assert submit(client).status == 200
            assert used(client) == 2


def test_a_full_redis_is_reported_and_a_result_waits_without_being_sent_again(redis_site):
    redis, daemon = redis_site.redis, redis_site.start()
    client = daemon.client
    job, marker = hold(client, "head -c 900000 /dev/zero | tr '\\0' x")
    sleeper = marker.wait()
    redis.command("CONFIG", "SET", "maxmemory", int(redis.info("used_memory")) + MIB // 2)
    os.kill(sleeper, signal.SIGKILL)
    refusal(assert_reported(daemon, "full", "Redis is full"), 503, "store_down")

    received = int(redis.info("total_net_input_bytes"))
    time.sleep(1.5)
    assert int(redis.info("total_net_input_bytes")) - received < MIB // 2

    redis.command("CONFIG", "SET", "maxmemory", 0)
    assert result(client, job)["stdout"] == "before\n" + "x" * 900_000
    wait_for("the daemon to recover", client.is_ready)


def test_a_daemon_can_start_on_a_redis_with_no_room_at_all(redis_site):
    daemon = redis_site.start()
    daemon.stop()
    redis_site.redis.command("CONFIG", "SET", "maxmemory", 1)
    daemon.launch()
    wait_for("the log to say so", lambda: "Redis is full" in daemon.log() and "listening" in daemon.log(), 30)
    assert "maxmemory" in refusal(submit(daemon.unix_client, keyed("k")), 503, "store_down")["detail"]
    redis_site.redis.command("CONFIG", "SET", "maxmemory", 0)
    wait_for("the daemon to recover", daemon.unix_client.is_ready)
    assert submit(daemon.unix_client, keyed("k")).status == 200


def test_an_eviction_policy_is_a_warning_and_an_eviction_a_fault(redis_site):
    redis = redis_site.redis
    redis.command("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
    daemon = redis_site.start()
    assert assert_reported(daemon, "may_evict", "Redis may evict keys").status == 200
    assert submit(daemon.client).status == 200
    redis.command("CONFIG", "SET", "maxmemory", 1)
    redis.command("CONFIG", "SET", "maxmemory", 0)
    assert assert_reported(daemon, "evicting", "Redis is evicting keys").status == 503


def test_a_queue_that_lost_a_key_does_not_hold_up_later_jobs(redis_site):
    client = client_of(redis_site.start(tenant("acme", quota={"concurrent": 1})), "acme")
    _, marker = hold(client)
    sleeper, lost = marker.wait(), enqueue(client, "true")
    redis_site.redis.command("DEL", "cordon:1:queue-payloads:acme")
    os.kill(sleeper, signal.SIGKILL)
    assert result(client, enqueue(client, "echo later"))["stdout"] == "later\n"
    refusal(client.get(lost), 404, "not_found")


def cluster_node():
    bus_port = spare_port()
    return Redis("--cluster-enabled", "yes", "--cluster-port", bus_port), bus_port


def test_a_cluster_of_two_shards_is_reported():
    (first, _), (second, bus_port) = cluster_node(), cluster_node()
    with first, second:
        first.command("CLUSTER", "ADDSLOTSRANGE", 0, 8191)
        second.command("CLUSTER", "ADDSLOTSRANGE", 8192, 16383)
        first.command("CLUSTER", "MEET", "127.0.0.1", second.port, bus_port)
        wait_for("the shards to meet", lambda: "cluster_size:2" in first.command("CLUSTER", "INFO"))
        daemon = Daemon(BINARY, config=to_toml({"store": {"redis": first.url}}))
        try:
            daemon.launch()
            wait_for("the daemon to listen", lambda: "listening" in daemon.log(), seconds=30)
            client = daemon.unix_client
            assert "Redis is a cluster" in daemon.log()
            assert "one shard" in refusal(client.get("/readyz"), 503, "store_down")["detail"]
            assert Metrics(client)("store_condition", condition="cluster") == 1
        finally:
            daemon.__exit__()


def test_a_daemon_that_was_taken_for_dead_counts_its_sessions_again(redis_site):
    acme = tenant("acme", quota={"sessions": 1})
    frozen, other = redis_site.start(acme), redis_site.start(acme)
    session, gateway = Session(client_of(frozen, "acme"), "bash"), host.gateway_of(frozen.pid)
    redis, node = redis_site.redis, (frozen.state_dir / "cordon.node").read_text()
    counter = 'cordon:1:counter:["sessions","","acme",null]'
    os.kill(gateway, signal.SIGSTOP)
    try:
        # Ends its lease now, in place of waiting 10 s.
        redis.command("ZADD", "cordon:1:leases:all", 0, node)
        wait_for("the other daemon to refund it", lambda: redis.command("GET", counter) == "0\n")
    finally:
        os.kill(gateway, signal.SIGCONT)
    wait_for("the session to count again", lambda: redis.command("GET", counter) == "1\n")
    refusal(client_of(other, "acme").post("/v1/sessions", {"language": "bash"}), 429, "quota_exceeded")
    session.delete()
    wait_for("its place to be given back", lambda: redis.command("GET", counter) == "0\n")
