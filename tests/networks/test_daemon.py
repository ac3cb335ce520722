# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Health checks, reloads and metrics, against real servers."""
import json
import os
import re
import signal
import socket
import ssl
import subprocess

import pytest

from rig.checks import checked, config, web
from rig.daemon import Daemon
from rig.engine import get
from rig.family import V4
from rig.lock import Ticket
from rig.netns import PCHLB, ROOT, eventually


def test_tcp_and_udp_checks(lab, family, tmp_path):
    def check(proto, **options):
        return config(family, {"type": proto, "port": 7, "timeout": "300ms", **options},
                      proto=proto)

    for n, name in ((11, "ready"), (12, "busy")):
        lab.servers.serve(lab.backends[n], family, family.lan(n), 7, name)
    daemon = Daemon(lab.lb, tmp_path, check("tcp"))
    eventually(lambda: daemon.failing() == {family.lan(13)})
    assert f"backend {family.lan(13)} is failing: Connection refused" in daemon.log()
    assert {lab.connect(family).backend for _ in range(30)} == {"11", "12"}
    daemon.reload(check("udp", send="hello", expect="ready"))
    eventually(lambda: daemon.failing() == {family.lan(12), family.lan(13)})
    daemon.stop()


def test_http_checks_and_bad_replies(lab, family, tmp_path):
    good, bad = web(lab, 11, family), web(lab, 12, family)
    check = {"type": "http", "port": 8080, "path": "/a%20b?c", "host": "www.example.com",
             "expect": "is well", "status": 200, "timeout": "10s"}
    proxies = {name: "http://127.0.0.1:1" for name in ("http_proxy", "ALL_PROXY", "all_proxy")}
    daemon = Daemon(lab.lb, tmp_path, config(family, check, (11, 12)),
                    env=proxies | {"no_proxy": ""})
    for answer, why in (((503, b"all is well"), "status 503"), ((200, b"unwell"), "the body lacks"),
                        ((200, 1 << 20), "the body lacks"), ((None, b""), "Timeout")):
        # Only the silent server gets a short timeout, or a busy machine could change the reason.
        if why == "Timeout":
            daemon.reload(config(family, check | {"timeout": "500ms"}, (11, 12)))
        bad.answer = answer
        eventually(lambda: daemon.failing() == {family.lan(12)})
        assert why in re.findall(f"backend {family.lan(12)} (.*)", daemon.log())[-1]
        checked(good, 5)
        bad.answer = good.answer
        eventually(lambda: not daemon.failing())
    assert set(good.requests) == {("/a%20b?c", "www.example.com")}


def test_https_verifies_by_default(lab, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    lab.lb.run(f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
               f"-subj /CN=www.example.com -keyout {key} -out {certificate}")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    web(lab, 11, V4, tls=tls)
    trusted = {"host": "www.example.com", "ca-file": str(certificate)}
    daemon = Daemon(lab.lb, tmp_path, config(V4, {"type": "tcp", "port": 8080}, [11]))
    for options, fails in (({"host": "www.example.com"}, True), (trusted, False),
                           (trusted | {"host": "other.example.com"}, True),
                           ({"verify": False}, False)):
        daemon.reload(config(V4, {"type": "https", "port": 8080, **options}, [11]))
        eventually(lambda: bool(daemon.failing()) == fails)


@pytest.mark.parametrize("mode", ["dsr", "gue"])
def test_a_check_via_the_vip_takes_the_real_path(lab, hook, family, mode, tmp_path):
    lab.balance(hook, mode, family)
    daemon = Daemon(lab.lb, tmp_path,
                    config(family, {"type": "tcp", "via": "vip", "timeout": "300ms"}, mode=mode))
    eventually(lambda: all(host.snmp()["TcpPassiveOpens"] > 9 for host in lab.backends.values()))
    assert sum(backend["packets"] for backend in daemon.backends().values()) < 9
    if mode == "dsr":
        lab.backends[12].ip(f"addr del {family.vip}/{32 if family is V4 else 128} dev lo")
    else:
        lab.backends[12].pchlb("agent detach")
    eventually(lambda: daemon.failing() == {family.lan(12)})
    lab.backends[12].ip(f"addr replace {family.vip} dev lo")
    lab.start_agent(lab.backends[12])
    eventually(lambda: not daemon.failing())


def test_health_outlives_reloads_and_the_daemon(lab, tmp_path):
    servers = {n: web(lab, n, V4) for n in (11, 12, 13)}
    wanted = config(V4, {"type": "http", "port": 8080})
    daemon = Daemon(lab.lb, tmp_path, wanted)
    connections = [lab.connect(V4) for _ in range(20)]
    servers[11].script.extend([(500, b""), (500, b""), (200, b""), (500, b""), (500, b"")])
    checked(servers[11], 8)
    assert "is failing" not in daemon.log()

    servers[12].answer = (500, b"")
    lab.lb.pchlb(f"backend drain {V4.service()} {V4.lan(13)}")
    eventually(lambda: daemon.failing() == {V4.lan(12)})
    states = [("up", True), ("up", False), ("drain", False)]
    wanted["services"][0]["check"]["rise"] = 3
    for step in (daemon.reload, lambda: daemon.reload(wanted), lambda: daemon.stop(signal.SIGKILL),
                 daemon.start, lambda: lab.lb.pchlb("upgrade --max-flows 9999"), daemon.stop,
                 daemon.start, lambda: daemon.reload("version: 1\nservices: [oops")):
        step()
        assert [(each["state"], each["available"]) for each in daemon.backends().values()] == states
        for connection in connections:
            assert connection.backend == "12" or connection.echo(b"no reset")
    assert re.search(r"keeping the old configuration: .*yaml:\d", daemon.log())
    servers[12].answer = servers[11].answer
    eventually(lambda: not daemon.failing())
    assert "another 'pchlb run'" in lab.lb.pchlb(f"run {daemon.path}", check=False).stderr


def test_a_dead_backend_that_is_added_again_fails_again(lab, tmp_path):
    daemon = Daemon(lab.lb, tmp_path, config(V4, {"type": "tcp", "port": 7}, [11]))
    eventually(daemon.failing)
    # Some of these fall between two of the daemon's looks.
    for verb in ("del", "add") * 3:
        lab.lb.pchlb(f"backend {verb} {V4.service()} {V4.lan(11)}")
        if verb == "add":
            eventually(daemon.failing)


def test_a_reload_moves_the_metrics_and_keeps_an_operators_down(bare, tmp_path):
    text = (ROOT / "docs/examples/pchlb.yaml").read_text()
    daemon = Daemon(bare, tmp_path, text)
    bare.pchlb(f"backend down {V4.service()} 10.0.0.13")
    for address in ("0.0.0.0", "192.0.2.1"):
        daemon.reload(text.replace("127.0.0.1", address))
        assert "pchlb_info" in get(bare, "10.0.0.2:9344", path="/metrics")
    assert "cannot serve the metrics on 192.0.2.1:9344" in daemon.log()
    assert bare.json("save")["services"][0]["backends"][2]["state"] == "down"


def test_running_out_of_descriptors_marks_nothing_down(lab, tmp_path):
    server = web(lab, 11, V4)
    for kind in ("tcp", "http"):
        daemon = Daemon(lab.lb, tmp_path, config(V4, {"type": kind, "port": 8080, "fall": 1}, [11]))
        lab.lb.run(f"prlimit --pid {daemon.process.pid} --nofile=3:")
        eventually(lambda: "cannot run some checks" in daemon.log())
        lab.lb.run(f"prlimit --pid {daemon.process.pid} --nofile=1000:")
        if kind == "http":
            checked(server, 3)
        assert "is failing" not in daemon.log() and not daemon.failing()
        daemon.stop()


def test_slow_start(lab, tmp_path):
    web(lab, 11, V4)
    server = web(lab, 12, V4, (500, b""))
    daemon = Daemon(lab.lb, tmp_path,
                    config(V4, {"type": "http", "port": 8080, "slow-start": "3s"}, (11, 12)))
    eventually(daemon.failing)
    server.answer, shares = (200, b""), []
    eventually(lambda: shares.append(daemon.backends()[V4.lan(12)]["expected_share"])
               or shares[-1] == 0.5)
    assert shares == sorted(shares) and len(set(shares)) > 4


def test_readiness_is_announced(bare, tmp_path):
    listener = bare.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind("\0notify")
    listener.settimeout(10)
    daemon = Daemon(bare, tmp_path, (ROOT / "docs/examples/pchlb.yaml").read_text(),
                    env={"NOTIFY_SOCKET": "@notify"})
    daemon.reload()
    daemon.stop()
    assert [listener.recv(100).split()[0] for _ in range(4)] == [
        b"READY=1", b"RELOADING=1", b"READY=1", b"STOPPING=1"]


def test_prometheus_scrapes_the_metrics(lab, family, tmp_path):
    lab.servers.serve(lab.backends[11], family, family.lan(11), 7, "11")
    address = family.join("127.0.0.1" if family is V4 else "::1", 9344)
    daemon = Daemon(lab.lb, tmp_path, config(family, {"type": "tcp", "port": 7}, metrics=address))
    eventually(lambda: len(daemon.failing()) == 2)
    for _ in range(5):
        lab.connect(family).echo(b"hello")
    lab.lb.run("promtool check metrics", input=get(lab.lb, address, path="/metrics"))
    (tmp_path / "prometheus.yaml").write_text(json.dumps({
        "rule_files": [str(ROOT / "docs/examples/alerts.yaml")],
        # The interval is also the longest time that Prometheus allows for a scrape.
        "global": {"scrape_interval": "2s", "evaluation_interval": "200ms"},
        "scrape_configs": [{"job_name": "pchlb", "static_configs": [{"targets": [address]}]}]}))
    lab.lb.start(["prometheus", "--config.file", tmp_path / "prometheus.yaml",
                  "--storage.tsdb.path",
                  tmp_path, "--web.listen-address", "127.0.0.1:9090"], stderr=subprocess.DEVNULL)

    def query(text):
        reply = get(lab.lb, "127.0.0.1:9090", "--data-urlencode", f"query={text}",
                    path="/api/v1/query")
        return [float(result["value"][1]) for result in json.loads(reply)["data"]["result"]]

    def scraped(series):
        """A scrape that times out hides all series from a plain query, but not from this one."""
        return query(f"last_over_time({series}[5m])")

    eventually(lambda: "is Ready" in get(lab.lb, "127.0.0.1:9090", path="/-/ready", check=False),
               timeout=60)
    eventually(lambda: query('count(ALERTS{alertname="PchlbBackendFailing"})') == [2], timeout=60)
    status = lab.lb.json("status")
    assert scraped(f'pchlb_info{{fingerprint="{status["fingerprint"]}"}}') == [1]
    assert scraped('pchlb_flows{table="track"}') == [5]
    assert scraped("pchlb_service_available_backends") == [1]
    assert scraped("pchlb_service_expected_probes") == [pytest.approx(3, abs=0.01)]
    eventually(lambda: query("sum(pchlb_backend_packets_total)") == [
        lab.lb.json("stats")["services"][0]["packets"]])


def test_the_alert_on_fingerprints(tmp_path):
    def case(second, alerts):
        return {"interval": "1m", "input_series": [
            {"series": f'pchlb_info{{job="lb",instance="{n}",fingerprint="{mark}"}}',
             "values": "1x20"}
            for n, mark in enumerate(("a", second))], "alert_rule_test": [
            {"eval_time": "15m", "alertname": "PchlbFingerprintsDiffer", "exp_alerts": alerts}]}

    firing = {"exp_labels": {"job": "lb"}, "exp_annotations": {
        "summary": "The nodes of lb send the same flow to different backends."}}
    (tmp_path / "test.yaml").write_text(json.dumps({
        "rule_files": [str(ROOT / "docs/examples/alerts.yaml")],
        "tests": [case("a", []), case("b", [firing])]}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yaml"], check=True)


def test_top_in_a_terminal(stack, lab, tmp_path):
    def tmux(*words, **options):
        return lab.lb.run(["tmux", "-f", "/dev/null", "-S", tmp_path / "tmux", *words], **options)

    def screen():
        connection.echo(b"traffic")
        stray.sendto(b"stray", (V4.vip, 81))
        return tmux("capture-pane", "-p").stdout

    lab.balance("tc", "dsr", V4)
    lab.lb.pchlb(f"backend down {V4.service()} {V4.lan(12)} {V4.lan(13)}")
    connection, stray = lab.connect(V4), lab.client.socket(socket.AF_INET, socket.SOCK_DGRAM)
    tmux("new-session", "-d", "-x", "80", "-y", "10", f"{PCHLB} top --interval 200ms")
    stack.callback(tmux, "kill-server", check=False)
    eventually(lambda: re.search(
        r"drops/s: no-service \d+\n(.*\n){3}  10.0.0.11 +up .*100.0%  #{10}\n"
        r"  10.0.0.12 +down .*\n(.*\n)+... and 3 more", screen()))
    tmux("send-keys", "q")
    eventually(lambda: tmux("has-session", check=False).returncode)


def test_it_gives_up_privileges(lb, tmp_path):
    daemon = Daemon(lb, tmp_path, {"services": []})
    with open(f"/proc/{daemon.process.pid}/status") as file:
        status = dict(line.split()[:2] for line in file if line.startswith(("Cap", "NoNew")))
    kept = f"{1 << 2 | 1 << 10 | 1 << 12 | 1 << 13 | 1 << 21:016x}"
    assert [status[name] for name in ("CapPrm:", "CapEff:", "NoNewPrivs:")] == [kept, kept, "1"]
    daemon.reload({"metrics": "127.0.0.1:99", "services": [
        {"address": V4.service(), "mode": "fullnat", "backends": [V4.lan(11)]}]})
    assert "pchlb_backend_available" in get(lb, "127.0.0.1:99", path="/metrics")


def test_its_own_stall_fails_no_backend(lab, tmp_path):
    server = web(lab, 11, V4, answer=(None, b""))
    check = {"type": "http", "port": 8080, "timeout": "2s", "fall": 1}
    daemon = Daemon(lab.lb, tmp_path, config(V4, check, [11]))
    eventually(lambda: server.requests)
    # The daemon waits for this lock, until the probe's time is up.
    lock = Ticket(lab.lb, "w")
    eventually(lambda: "waiting for the lock" in daemon.log())
    lock.close()
    eventually(lambda: "held up" in daemon.log())
    assert "is failing" not in daemon.log()

    eventually(daemon.failing)
    assert "health check" in lab.lb.pchlb(f"backend up {V4.service()} {V4.lan(11)}").stderr
    assert "health check" in lab.lb.pchlb("doctor", check=False).stdout


def test_clients_of_the_metrics_cannot_pile_up(lb, tmp_path):
    daemon = Daemon(lb, tmp_path, {"metrics": "127.0.0.1:9344", "services": []})
    descriptors = f"/proc/{daemon.process.pid}/fd"
    before = len(os.listdir(descriptors))
    for n in range(100):
        sock = lb.socket(V4.af, socket.SOCK_STREAM)
        sock.connect(("127.0.0.1", 9344))
        sock.send(b"GET /metrics HTTP/1.1\r\nHost: lb\r\n\r\n"[:20 + 20 * (n % 2)])
    eventually(lambda: "pchlb_info" in get(lb, "127.0.0.1:9344", path="/metrics", check=False))
    eventually(lambda: len(os.listdir(descriptors)) < before + 30)
    daemon.stop()


def test_routes_go_with_the_balancer(bare, tmp_path):
    Daemon(bare, tmp_path, config(V4, {"type": "tcp", "fall": 100}, **{"route-table": 100}))
    assert V4.vip in bare.run("ip route show table 100").stdout
    bare.ip("link del eth0")
    eventually(lambda: V4.vip not in bare.run("ip route show table all").stdout)
