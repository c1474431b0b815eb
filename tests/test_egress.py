"""Jobs reach what they are allowed through the proxy, and nothing else.

Every destination here is a server on loopback that the test started. The unit tests of `src/egress/` cover
the decision for other addresses.
"""

import errno
import json
import socket
from urllib.parse import quote

import pytest

from harness.config import client_of, tenant
from harness.pools import run_warm
from support.certificates import Pair
from support.origin import Origin
from support.results import output, printed_json, problem
from support.site import Site, reload

MIB = 1 << 20
# Sends stdin to the proxy as it is, and prints the first line of the answer.
RAW = """
import socket, sys
with socket.create_connection(("127.0.0.1", 3128)) as proxy:
    proxy.sendall(sys.stdin.buffer.read())
    print(proxy.makefile().readline().strip())
"""
CLIENTS = {
    "urllib": ("python", "import sys, urllib.request as u; print(u.urlopen(sys.argv[1]).read().decode())"),
    "requests": ("python", "import sys, requests; print(requests.get(sys.argv[1]).text)"),
    "curl": ("bash", 'curl -fsS "$1" && echo'),
    "fetch": ("javascript", "fetch(process.argv[2]).then((reply) => reply.text()).then(console.log)"),
}
TRUST = ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "PIP_CERT"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return Pair(tmp_path_factory.mktemp("egress") / "pair")


@pytest.fixture(scope="module")
def web():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="module")
def secure(pair):
    with Origin(pair) as origin:
        yield origin


@pytest.fixture(scope="module")
def unlisted():
    """The tenant lists its name, but not its address."""
    with Origin() as origin:
        yield origin
        assert not origin.seen


@pytest.fixture(scope="module")
def closed():
    """An address that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(scope="module")
def daemon(web, secure, unlisted, closed):
    listed = [web.name, web.address, secure.name, secure.address, closed, f"*:{unlisted.server_port}"]
    tenants = tenant("acme", egress=listed), tenant("offline")
    with Site() as site:
        yield site.start(*tenants, egress={"max_mb": 2}, retry={"first_delay": "1ms"})


@pytest.fixture(scope="module")
def run(daemon, pair):
    def run(allow, code, language="bash", **fields):
        files = [{"path": "ca.pem", "content": pair.cert.read_text()}]
        fields |= {"network": {"allow": allow}, "files": files, "env": dict.fromkeys(TRUST, "/work/ca.pem")}
        return client_of(daemon, "acme").run(code, language, **fields)

    return run


@pytest.fixture(params=["web", "secure"])
def origin(request):
    return request.getfixturevalue(request.param)


def reached(result):
    return {visit["destination"]: visit["count"] for visit in result["network"]["reached"]}


def refused(result):
    return {visit["destination"]: visit["reason"] for visit in result["network"]["refused"]}


@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_works_unchanged(run, origin, name):
    language, code = CLIENTS[name]
    result = run([origin.name], code, language, args=[origin.url])
    assert output(result) == "hello\n"
    assert (reached(result), refused(result), result["denied"]) == ({origin.name: 1}, {}, [])


@pytest.mark.parametrize("name", ["urllib", "curl", "fetch"])
def test_a_client_fails_where_the_job_did_not_ask(run, web, secure, name):
    language, code = CLIENTS[name]
    result = run([web.name], code, language, args=[secure.url])
    assert (result["status"], reached(result)) == ("error", {})
    assert "403" in result["stderr"]
    assert "network.allow" in refused(result)[secure.name]


def test_pip_installs_from_an_index(run, secure):
    install = f"python3 -m pip install -q --disable-pip-version-check -i {secure.url}/simple -t . tiny"
    result = run([secure.name], f"{install} && python3 -c 'import tiny; print(tiny.ANSWER)'")
    assert output(result) == "42\n"


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_the_jobs_own_loopback_still_works(run, web, host):
    code = f"""
import http.server, subprocess, threading, urllib.request
server = http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=server.serve_forever, daemon=True).start()
url = f"http://{host}:{{server.server_port}}/"
assert b"main.py" in urllib.request.urlopen(url).read() == subprocess.check_output(["curl", "-s", url])
"""
    result = run([web.address if host == "localhost" else web.name], code, "python")
    assert (output(result), result["network"]) == ("", {"reached": [], "refused": [], "bytes": 0})


def test_fetch_reaches_the_jobs_own_server(run, web):
    code = """
const server = require("http").createServer((_, reply) => reply.end("own"));
server.listen(0, "127.0.0.1", async () => {
  console.log(await (await fetch(`http://127.0.0.1:${server.address().port}/`)).text());
  process.exit();
});"""
    assert output(run([web.name], code, "javascript")) == "own\n"


def java(main):
    return f"""
import java.net.*;
class Fetch {{
  static void show(String url) throws Exception {{
    URI.create(url).toURL().openStream().transferTo(System.out);
  }}
  public static void main(String[] urls) throws Exception {{ {main} }}
}}"""


def test_java_takes_the_proxy_for_http_and_https(run, web, secure):
    code = java("show(urls[0]); try { show(urls[1]); } catch (java.io.IOException refused) {}")
    result = run([web.name], code, "java", args=[web.url, secure.url])
    assert (output(result), result["stderr"]) == ("hello", "")
    assert (reached(result), list(refused(result))) == ({web.name: 1}, [secure.name])


def test_java_reaches_the_jobs_own_server(run, unlisted):
    code = java("""
var server = com.sun.net.httpserver.HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
server.createContext("/", call -> {
  call.sendResponseHeaders(200, 1); call.getResponseBody().write('!'); call.close();
});
server.start();
show("http://127.0.0.1:" + server.getAddress().getPort());
server.stop(0);""")
    result = run([f"*:{unlisted.server_port}"], code, "java")
    assert (output(result), reached(result), refused(result)) == ("!", {}, {})


def test_there_is_no_way_round_the_proxy(run, web):
    result = run([web.address], f"curl -s --noproxy '*' http://{web.address}/")
    assert (result["exit_code"], reached(result)) == (7, {})


@pytest.mark.parametrize("fields", [{}, {"network": {"allow": []}}])
def test_a_job_that_does_not_ask_has_no_proxy(daemon, web, fields):
    code = f"env | grep -i proxy; curl -s -x 127.0.0.1:3128 http://{web.address}/"
    result = client_of(daemon, "acme").run(code, "bash", **fields)
    assert (result["stdout"], result["exit_code"], result.get("network")) == ("", 7, None)


def test_a_request_beyond_the_tenants_list_is_refused(daemon, web):
    def ask(name, allow):
        return client_of(daemon, name).post(
            "/v1/run", {"language": "sh", "code": "", "network": {"allow": allow}}
        )

    assert web.name in problem(ask("offline", [web.name]), 403)
    assert "*:" in problem(ask("acme", [web.name, f"*:{web.server_port}"]), 403)
    assert "HOST:PORT" in problem(ask("acme", [web.url]), 422)
    assert "1024" in problem(ask("acme", [web.name] * 1025), 422)


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.1", "0x7f000001", "[::ffff:7f00:1]"])
def test_loopback_needs_its_literal_address_listed(run, unlisted, host):
    port = unlisted.server_port
    for line in f"GET http://{host}:{port}/", f"CONNECT {host}:{port}":
        result = run([f"*:{port}"], RAW, "python", stdin=f"{line} HTTP/1.1\r\n\r\n")
        assert output(result).startswith("HTTP/1.1 403")
        assert ["loopback" in reason for reason in refused(result).values()] == [True]


def test_a_redirect_is_decided_anew(run, web, unlisted):
    result = run([web.name, unlisted.name], f"curl -sL {web.url}/redirect/{quote(unlisted.url, '')}")
    assert "cordon refused" in output(result)
    assert (list(reached(result)), list(refused(result))) == ([web.name], [unlisted.name])


def test_the_daemons_listener_is_refused_though_a_reload_lists_it(site):
    daemon = site.start(tenant("acme"))
    own = [f"{host}:{daemon.client.address[1]}" for host in ("127.0.0.1", "localhost")]
    assert reload(daemon, site.config(tenant("acme", egress=own)))
    code = "; ".join(f"curl -s http://{address}/healthz" for address in own)
    result = client_of(daemon, "acme").run(code, "bash", network={"allow": own})
    assert refused(result) == dict.fromkeys(own, "it is one of cordon's own listeners")


def test_a_destination_that_is_down_is_502(run, closed):
    result = run([closed], RAW, "python", stdin=f"CONNECT {closed} HTTP/1.1\r\n\r\n")
    assert output(result).startswith("HTTP/1.1 502")
    assert "cannot connect" in refused(result)[closed]


def test_the_server_sees_the_checked_host_and_no_proxy_headers(run, web):
    output(run([web.name], f"curl -s -U a:b -H 'Host: decoy' -H 'x-kEpt: 1' '{web.url}/a%20b?c=d'"))
    path, headers = web.seen[-1]
    assert (path, headers["Host"]) == ("/a%20b?c=d", web.name)
    assert "x-kEpt" in list(headers)
    assert not [name for name in headers if name.lower().startswith("proxy")]


@pytest.mark.parametrize("header", ["Expect:", "Expect: 100-continue", "Transfer-Encoding: chunked"])
def test_a_body_passes_unchanged(run, web, header):
    code = f"seq 100000 >/tmp/a; curl -s -H '{header}' --data-binary @/tmp/a {web.url} | cmp - /tmp/a"
    assert output(run([web.name], code)) == ""


@pytest.mark.parametrize("kind", ["zeros", "unsized"])
def test_bytes_are_capped_across_connections(run, origin, kind):
    code = f"for i in 1 2 3; do curl -fs -o /dev/null {origin.url}/{kind}/{MIB + 9}; echo $?; done"
    result = run([origin.name], code)
    whole, _, last = output(result).split()
    assert whole == "0" != last
    assert result["network"]["bytes"] == 2 * MIB
    assert "egress.max_mb" in refused(result)[origin.name]


def test_a_cut_body_does_not_pass_for_whole(run, web):
    assert run([web.name], f"curl -s -o /dev/null {web.url}/unsized/{3 * MIB}")["status"] == "error"


def test_an_upload_is_capped(run, web):
    result = run([web.name], f"head -c {3 * MIB} /dev/zero | curl -fs --data-binary @- {web.url}")
    assert (result["status"], result["network"]["bytes"]) == ("error", 2 * MIB)


@pytest.mark.parametrize(
    "head, status",
    [
        ("nonsense", 400),
        ("GET / HTTP/1.1", 400),
        ("CONNECT localhost HTTP/1.1", 400),
        ("GET {url} HTTP/1.1\r\nA: " + "a" * 70_000, 431),
    ],
    ids=["no HTTP", "no host", "no port", "too long"],
)
def test_a_bad_request_goes_nowhere(run, web, head, status):
    result = run([web.name], RAW, "python", stdin=head.format(url=web.url) + "\r\n\r\n")
    assert (output(result).split()[1], reached(result)) == (str(status), {})


def test_further_connections_wait_their_turn(run, web):
    code = f"""
import select, socket
def tunnel():
    proxy = socket.create_connection(("127.0.0.1", 3128))
    proxy.sendall(b"CONNECT {web.address} HTTP/1.1\\r\\n\\r\\n")
    return proxy
held = [tunnel() for _ in range(64)]
assert all(b" 200 " in proxy.recv(999) for proxy in held)
late = tunnel()
assert not select.select([late], [], [], 0.3)[0]
held[0].close()
print(late.recv(999).split()[1].decode())
"""
    assert printed_json(run([web.address], code, "python")) == 200


def test_the_audit_log_has_the_destinations_of_every_attempt(daemon, run, web, unlisted):
    code = f"curl -s {web.url} {unlisted.url}; exit 75"
    result = run([web.name], code, retry={"exit_codes": [75], "attempts": 2})
    assert (reached(result), list(refused(result))) == ({web.name: 2}, [unlisted.name])
    lines = map(json.loads, (daemon.state_dir / "audit.jsonl").read_text().splitlines())
    assert [line["network"] for line in lines if line.get("id") == result["id"]] == [result["network"]]


@pytest.mark.parametrize("client", ["urllib", "requests", "curl"])
def test_a_warm_job_gets_its_own_list_and_leaves_none_behind(daemon, web, closed, client):
    acme, (language, code) = client_of(daemon, "acme"), CLIENTS[client]
    url = [f"http://{web.address}/"]
    before = len(web.seen)
    assert run_warm(acme, code, language, args=url, network={"allow": [web.address]})["status"] == "ok"
    assert len(web.seen) > before
    before = len(web.seen)
    refused = run_warm(acme, code, language, args=url, network={"allow": [closed]})
    assert refused["network"]["refused"] and len(web.seen) == before


def test_a_job_without_a_network_never_gets_a_cell_with_a_proxy(daemon, web):
    acme = client_of(daemon, "acme")
    code = """import os, socket
print('http_proxy' in os.environ, socket.socket().connect_ex(('127.0.0.1', 3128)))"""
    for _ in range(3):
        assert output(run_warm(acme, code, network={"allow": [web.address]})) == "True 0\n"
        assert output(run_warm(acme, code)) == f"False {errno.ECONNREFUSED}\n"
