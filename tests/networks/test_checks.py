# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""DNS and binary checks, sets of statuses, and what a verdict does to flows, on real servers."""
import base64
import contextlib
import json
import os
import select
import socket
import ssl
import struct

import pytest
import yaml
from scapy.layers.dns import DNS

from rig.checks import Handler, checked, config, web
from rig.daemon import Daemon
from rig.engine import get
from rig.family import V4
from rig.netns import eventually


def answer_datagrams(lab, n, family, answer):
    """Answers on port 7 with what answer() gives, if anything. Returns the list of requests."""
    def reply(sock, _):
        request, client = sock.recvfrom(1000)
        requests.append(request)
        if data := answer(request):
            sock.sendto(data, client)

    requests = []
    with lab.backends[n].entered():
        sock = socket.socket(family.af, socket.SOCK_DGRAM)
    sock.bind((family.lan(n), 7))
    lab.servers.watch(sock, reply, None)
    return requests


def test_dns(lab, family, tmp_path):
    def resolver(rcode, shift=0):
        return lambda query: bytes(DNS(id=DNS(query).id ^ shift, qr=1, rcode=rcode))

    queries = answer_datagrams(lab, 11, family, resolver(0))
    answer_datagrams(lab, 12, family, resolver(2))
    answer_datagrams(lab, 13, family, resolver(0, shift=1))
    check = {"type": "dns", "port": 7}
    daemon = Daemon(lab.lb, tmp_path, config(family, check))
    eventually(lambda: len(queries) > 5 and daemon.failing() == {family.lan(12), family.lan(13)})
    assert "the answer is SERVFAIL" in daemon.log() and "not a DNS answer" in daemon.log()
    assert queries[0][2:] == bytes.fromhex("0100 0001 0000 0000 0000 00 0006 0001")
    daemon.reload(config(family, check | {"query": "www.example.com", "query-type": "AAAA"}))
    eventually(lambda: queries[-1][12:] == b"\3www\7example\3com\0\0\x1c\0\1")


def test_binary_and_silent_udp(lab, family, tmp_path):
    request = bytes(range(255))
    requests = answer_datagrams(lab, 11, family, lambda _: b"ab\0\xffcd")
    answer_datagrams(lab, 12, family, lambda _: b"ab\0\xfecd")
    answer_datagrams(lab, 13, family, lambda _: None)
    check = {"type": "udp", "port": 7, "timeout": "300ms", "send": request, "expect": b"\0\xff"}
    daemon = Daemon(lab.lb, tmp_path, yaml.safe_dump({"version": 1} | config(family, check)))
    eventually(lambda: requests and daemon.failing() == {family.lan(12), family.lan(13)})
    assert set(requests) == {request} and r"the reply lacks '\x00\xff'" in daemon.log()
    assert yaml.safe_load(lab.lb.pchlb("save").stdout)["services"][0]["check"]["send"] == request
    saved = lab.lb.json("save")
    assert base64.b64decode(saved["services"][0]["check"]["send"]["base64"]) == request
    assert "check" not in lab.lb.pchlb("apply - --dry-run", input=json.dumps(saved)).stdout
    # Port 7 of the fourth backend is closed.
    lab.add_backend().sysctl("ipv4/icmp_ratelimit", 0)
    check |= {"send": "é", "expect": "", "require-reply": False, "fall": 1, "interval": "200ms"}
    daemon.reload(config(family, check, (11, 12, 13, 14)))
    eventually(lambda: daemon.failing() == {family.lan(14)} and requests[-1] == b"\xc3\xa9")


def test_spaces_are_part_of_what_a_check_sends_and_expects(lab, tmp_path):
    requests = answer_datagrams(lab, 11, V4, lambda _: b"state: up\t")
    answer_datagrams(lab, 12, V4, lambda _: b"state: setup\t")
    answer_datagrams(lab, 13, V4, lambda _: b"state: upgrading")
    texts = {"send": "\tstate? ", "expect": " up\t"}
    daemon = Daemon(lab.lb, tmp_path,
                    config(V4, {"type": "udp", "port": 7, "timeout": "300ms"} | texts))
    eventually(lambda: requests and daemon.failing() == {V4.lan(12), V4.lan(13)})
    assert set(requests) == {b"\tstate? "}
    for saved in (yaml.safe_load(lab.lb.pchlb("save").stdout), lab.lb.json("save")):
        assert texts.items() <= saved["services"][0]["check"].items()


def test_sets_of_statuses(lab, tmp_path):
    for n, status in ((11, 204), (12, 302), (13, 401)):
        web(lab, n, V4, (status, b""))
    daemon = Daemon(lab.lb, tmp_path, config(V4, {"type": "tcp", "port": 8080}))
    for status, saved, failing in (("200-299", "200-299", (12, 13)), (302, 302, (11, 13)),
                                   ([401, "203-204"], "203-204,401", (12,)), (0, None, (13,))):
        daemon.reload(config(V4, {"type": "http", "port": 8080, "status": status}))
        eventually(lambda: daemon.failing() == set(map(V4.lan, failing)))
        assert lab.lb.json("save")["services"][0]["check"].get("status") == saved


@pytest.mark.parametrize("options", [{}, {"flows": "on-change"}])
def test_on_failure_drain_keeps_connections(lab, family, options, tmp_path):
    servers = {n: web(lab, n, family) for n in (11, 12)}
    file = config(family, {"type": "http", "port": 8080, "on-failure": "drain"}, servers)
    file["services"][0] |= options
    daemon = Daemon(lab.lb, tmp_path, file)
    connections = [lab.connect(family) for _ in range(30)]
    servers[12].answer = (503, b"")
    eventually(lambda: daemon.failing() == {family.lan(12)})
    assert {connection.echo(b"still here") for connection in connections} == {"11", "12"}
    eventually(lambda: {lab.connect(family).backend for _ in range(20)} == {"11"})
    assert {connection.echo(b"and now") for connection in connections} == {"11", "12"}


def test_a_failing_backend_that_drains_loses_its_persistent_clients(lab, family, tmp_path):
    servers = {n: web(lab, n, family) for n in (11, 12)}
    file = config(family, {"type": "http", "port": 8080, "on-failure": "drain"}, servers)
    file["services"][0]["persistence"] = "5m"
    daemon = Daemon(lab.lb, tmp_path, file)
    old = lab.connect(family)
    servers[int(old.backend)].answer = (503, b"")
    eventually(daemon.failing)
    assert lab.connect(family).backend != old.backend
    old.echo(b"still here")


def test_initial_down_holds_a_backend_and_its_route_back(lab, family, tmp_path):
    def routes():
        return lab.lb.run(f"ip -{4 if family is V4 else 6} route show table 100", False).stdout

    servers = {n: web(lab, n, family, (503, b"")) for n in (11, 12, 13)}
    # Only 'initial' can make a backend fail in time, and only its first pass can end that.
    check = {"type": "http", "port": 8080, "initial": "down", "fall": 100, "rise": 100}
    daemon = Daemon(lab.lb, tmp_path, config(family, check, [11], **{"route-table": 100}))
    checked(servers[11], 3)
    assert daemon.failing() == {family.lan(11)} and family.vip not in routes()
    assert daemon.log().count("is failing: status 503") == 1 and "announced" not in daemon.log()
    servers[11].answer = (200, b"")
    eventually(lambda: family.vip in routes())
    assert "has passed its first check" in daemon.log()
    daemon.reload(config(family, check, [11, 12], **{"route-table": 100}))
    daemon.stop()
    lab.lb.pchlb(f"backend add {family.service()} {family.lan(13)}")
    assert daemon.failing() == {family.lan(12), family.lan(13)}
    assert {lab.connect(family).backend for _ in range(20)} == {"11"}
    servers[12].answer = (200, b"")
    daemon.start()
    eventually(lambda: not daemon.failing())


def test_a_new_backend_is_eased_in_only_on_request(lab, tmp_path):
    def shed():
        return [backend["slow_start_shed"] for backend in daemon.backends().values()]

    for n in (11, 12, 13):
        web(lab, n, V4)
    check = {"type": "http", "port": 8080, "slow-start": "1h"}
    daemon = Daemon(lab.lb, tmp_path, config(V4, check, [11]))
    daemon.reload(config(V4, check, [11, 12]))
    assert shed() == [0, 0]
    check["slow-start-new"] = True
    daemon.reload(config(V4, check))
    assert shed() == [0, 0, 90]
    daemon.reload(config(V4, check | {"slow-start": "500ms"}))
    eventually(lambda: shed() == [0, 0, 0])


def test_ca_files_are_read_once_and_again_on_reload(lab, tmp_path):
    for name in ("a", "b"):
        lab.lb.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
                   f"-subj /CN=web.test -keyout {tmp_path}/{name}.key -out {tmp_path}/{name}")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "a", tmp_path / "a.key")
    servers = [web(lab, n, V4, tls=tls) for n in (11, 12)]
    check = {"type": "https", "port": 8080, "host": "web.test"}
    file = config(V4, check | {"ca-file": str(tmp_path / "a")}, [11])
    second = config(V4, check | {"ca-file": str(tmp_path / "b")}, [12], proto="udp")
    file["services"] += second["services"]
    daemon = Daemon(lab.lb, tmp_path, file)
    eventually(lambda: daemon.failing() == {V4.lan(12)})
    assert "SSL certificate problem: self" in daemon.log()
    (tmp_path / "b").write_text((tmp_path / "a").read_text())
    daemon.reload()
    eventually(lambda: not daemon.failing())
    checked(servers[0], 2)
    for name in ("a", "b"):
        (tmp_path / name).unlink()
    for server in servers:
        checked(server, 5)
    assert "cannot run" not in daemon.log()
    daemon.stop()


@pytest.fixture
def tls(lab, tmp_path):
    lab.lb.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
               f"-subj /CN=web.test -keyout {tmp_path}/key -out {tmp_path}/certificate")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    return context


def answer_with(lab, n, family, reply, end, tls=None, port=8080):
    """Sends the bytes to each request, and calls end() with the socket."""
    def respond(handler):
        handler.server.requests.append(handler.path)
        # A reset would discard a reply that still waits for the ACK of TLS's session tickets.
        handler.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        handler.wfile.write(reply)
        end(handler.connection)

    server = web(lab, n, family, tls=tls, port=port)
    server.RequestHandlerClass = type("Raw", (Handler,), {"do_GET": respond})
    return server


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    os.close(sock.detach())


@pytest.mark.parametrize("kind", ["http", "https"])
def test_a_whole_header_decides_however_the_body_ends(lab, family, kind, tls, tmp_path):
    def wait(sock):
        select.select([sock], [], [], 30)

    header = b"HTTP/1.1 200 OK\r\n"
    good = [(header + b"\r\n", reset),
            (header + b"\r\n", lambda sock: None),  # Python sends no close_notify
            (header + b"Transfer-Encoding: chunked\r\n\r\n", wait),
            (b"HTTP/1.1 103 Early Hints\r\n\r\n" + header + b"Content-Length: 9\n\n", wait)]
    bad = [(header, reset), (b"HTTP/1.1 503 Busy\r\n\r\n", reset)]
    servers = []
    for reply, end in good + bad:
        server = answer_with(lab, 11, family, reply, end, tls if kind == "https" else None,
                             port=8080 + len(servers))
        servers.append(server)
    file = config(family, {"type": kind} | ({"verify": False} if kind == "https" else {}),
                  mode="fullnat")
    file["services"][0]["backends"] = [family.join(family.lan(11), server.server_address[1])
                                       for server in servers]
    daemon = Daemon(lab.lb, tmp_path, file)
    for server in servers:
        checked(server, 5)
    eventually(lambda: [backend["failing"] for backend in lab.lb.json("status")["services"][0][
        "backends"]] == [False] * len(good) + [True] * len(bad))
    assert daemon.log().count("is failing") == len(bad)
    daemon.stop()


def test_a_finished_check_keeps_no_descriptor(lab, tls, tmp_path):
    """The server never answers the close_notify, for which libcurl 8.14 would wait."""
    def keep(sock):
        kept.append(lab.stack.enter_context(socket.socket(fileno=sock.detach())))

    kept = []
    server = answer_with(lab, 11, V4, b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nno", keep, tls)
    daemon = Daemon(lab.lb, tmp_path, config(
        V4, {"type": "https", "port": 8080, "verify": False, "expect": "yes"}, [11]))
    checked(server, 10)
    sockets = lab.lb.run("ss -Htnp dport = :8080").stdout
    assert sockets.count("pchlb") <= 1 and "the body lacks" in daemon.log(), sockets
    daemon.stop()


@pytest.mark.slow
def test_bytes_after_the_reply_keep_no_descriptor(lab, family, tls, tmp_path):
    """libcurl 8.14 would read them all before it closes, while the next checks start."""
    def has_checked_all():
        count = 0
        for entry in os.scandir(f"/proc/{daemon.process.pid}/fd"):
            with contextlib.suppress(FileNotFoundError):
                count += os.readlink(entry).startswith("socket")
        counts.append(count)
        return all(len(server.requests) >= 2 for server in servers)

    counts, reply = [], b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nno" + bytes(200_000)
    servers = [answer_with(lab, 11, family, reply, lambda sock: select.select([sock], [], [], 30),
                           tls, port=8080 + n) for n in range(130)]
    file = config(family, {"type": "https", "verify": False, "expect": "yes"}, mode="fullnat")
    file["services"][0]["backends"] = [family.join(*server.server_address[:2])
                                       for server in servers]
    # Half of the descriptors are for checks. The daemon has a few sockets of its own.
    daemon = Daemon(lab.lb, tmp_path, file, prefix=("prlimit", "--nofile=200"))
    eventually(has_checked_all, 60)
    assert max(counts) <= 100 + 10 and "Too many" not in daemon.log()
    daemon.stop()


def test_the_metrics_follow_apply_and_head_has_no_body(lb, tmp_path):
    Daemon(lb, tmp_path, {"metrics": "127.0.0.1:9344", "services": []})
    lb.pchlb("apply -", input="version: 1\nmetrics: 127.0.0.1:9345\nservices: []\n")
    eventually(lambda: "pchlb_info" in get(lb, "127.0.0.1:9345", path="/metrics", check=False))
    assert not get(lb, "127.0.0.1:9344", path="/metrics", check=False)
    for path, status in ((b"/metrics", b"200"), (b"/other", b"404")):
        sock = lb.socket(V4.af, socket.SOCK_STREAM)
        sock.settimeout(20)
        sock.connect(("127.0.0.1", 9345))
        sock.send(b"HEAD %s HTTP/1.0\r\n\r\n" % path)
        head, body = sock.makefile("rb").read().split(b"\r\n\r\n", 1)
        assert head.split()[1] == status and not body


def test_bad_checks_are_refused(lab):
    for check, words in (
            ("type: udp, send: !!binary '*'", "is not base64"),
            ("type: udp, send: !!binary " + "AAAA" * 86, "limit of 255 bytes"),
            ("type: udp, send: {hex: 00}", "takes text, or bytes"),
            ("type: http, path: !!binary Lw==", "cannot be binary"),
            ("type: http, status: 299-200", "not an HTTP status"),
            ("type: http, status: []", "no status"), ("type: dns, query: a..b", "domain name"),
            ("type: tcp, query: a", "no use for 'query'"), ("type: agent", "needs the 'port'"),
            ("type: agent, port: 7, fall: 5", "no use for 'fall'"),
            ("type: tcp, slow-start-new: true", "needs a time")):
        done = lab.lb.pchlb("resolve -", check=False, input="version: 1\nservices: [{address: "
                            f"'198.18.0.1:80', mode: dsr, backends: [], check: {{{check}}}}}]\n")
        assert done.returncode == 1 and words in done.stderr


def test_a_tcp_check_that_expects_a_reply(lab, family, tmp_path):
    """The third server is frozen: its kernel accepts connections, and nothing reads them."""
    def serve(n, *parts):
        def reply(listener, _):
            with listener.accept()[0] as sock:
                if sock.recv(100) == b"PING\r\n":
                    for part in parts:
                        sock.sendall(part)

        with lab.backends[n].entered():
            listener = socket.create_server((family.lan(n), 7), family=family.af)
        if parts:
            lab.servers.watch(listener, reply, None)
        else:
            lab.stack.enter_context(listener)

    serve(11, b"+PO", b"NG\r\n")
    serve(12, b"-LOADING\r\n")
    serve(13)
    check = {"type": "tcp", "port": 7, "timeout": "500ms", "send": "PING\r\n", "expect": "+PONG"}
    daemon = Daemon(lab.lb, tmp_path, config(family, check))
    eventually(lambda: daemon.failing() == {family.lan(12), family.lan(13)})
    assert "the reply lacks '+PONG'" in daemon.log() and "timed out" in daemon.log()
    daemon.reload(config(family, check | {"expect": ""}))
    assert "needs 'expect' too" in daemon.log()


@pytest.mark.daily(1)
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_udp_check_that_needs_no_reply_finds_a_host_that_is_off(lab, family, tmp_path, is_remote):
    answer_datagrams(lab, 11, family, lambda _: None)
    lab.router.sysctl("ipv4/icmp_ratelimit", 0)
    off = family.client(99) if is_remote else family.lan(99)
    file = config(family, {"type": "udp", "port": 7, "timeout": "300ms", "require-reply": False,
                           "fall": 1}, [11], mode="ipip")
    file["services"][0]["backends"].append(off)
    daemon = Daemon(lab.lb, tmp_path, file)
    eventually(lambda: daemon.failing() == {off}, 30)


def test_with_no_daemon_nothing_claims_to_be_checked(lab, tmp_path):
    def findings():
        return [each["id"] for each in lab.lb.json("doctor", check=False)["findings"]]

    for n in lab.backends:
        web(lab, n, V4)
    file = config(V4, {"type": "http", "port": 8080})
    lab.lb.pchlb("apply -", input=json.dumps({"version": 1} | file))
    assert "no daemon has started" in lab.lb.pchlb("ready", check=False).stderr
    daemon = Daemon(lab.lb, tmp_path, file)
    assert not lab.lb.json("status")["unchecked"] and "daemon" not in findings()
    lab.lb.pchlb("ready")
    daemon.stop()
    assert "because the daemon is not running" in lab.lb.pchlb("status").stdout
    assert lab.lb.json("status")["unchecked"] and "daemon" in findings()
    eventually(lambda: "no health check has run for" in lab.lb.pchlb("ready", check=False).stderr,
               20)


def test_waiting_for_the_files_drain_changes_nothing(lab, tmp_path):
    def with_state(state):
        return {"interfaces": ["eth0"], "services": [{
            "address": V4.service(), "mode": "dsr",
            "backends": [V4.lan(11), {"address": V4.lan(12), "state": state}]}]}

    daemon = Daemon(lab.lb, tmp_path, with_state("drain"))
    for by_command in (False, True):
        lab.lb.pchlb(f"backend drain {V4.service()} {V4.lan(12)} --wait")
        assert daemon.backends()[V4.lan(12)]["set_by_command"] == by_command
        daemon.reload(with_state("up"))
        assert daemon.backends()[V4.lan(12)]["state"] == ("drain" if by_command else "up")
