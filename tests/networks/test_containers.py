# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Unmodified containers, beside the engine's own netfilter rules."""
import contextlib
import filecmp
import json
import random
import re
import signal
import socket
import subprocess

import pytest

from rig.daemon import Daemon
from rig.engine import Engine, get
from rig.family import FAMILIES, V4
from rig.netns import BUILD, PCHLB, eventually

pytestmark = pytest.mark.xdist_group("containers")


@pytest.fixture(scope="module")
def started():
    with contextlib.ExitStack() as stack:
        engine = Engine(stack)
        engine.web = [engine.serve(f"web{n}") for n in range(6)]
        engine.neighbour, engine.stranger = engine.serve("near"), engine.serve("far", "other")
        # As Docker has it.
        for tool in ("iptables", "ip6tables"):
            engine.host.run(f"{tool} -P FORWARD DROP")
            engine.host.sysctl(f"bridge/bridge-nf-call-{tool}", 1)
        engine.host.sysctl("ipv4/conf/all/rp_filter", 1)
        yield engine


@pytest.fixture
def engine(started):
    yield started
    started.host.pchlb("detach")
    assert "clsact" not in started.host.run("tc qdisc").stdout


def balance(engine, mode, vip, family, backends, hook="tc"):
    engine.outside.run(f"ethtool -K eth0 gro on tx {'off' if hook == 'xdp' else 'on'}")
    engine.host.attach(f"eth0 --hook {hook}")
    engine.host.pchlb(f"attach cni-podman0 cni-podman1 --hook {'tc' if hook == 'xdp' else hook}")
    for proto in ("tcp", "udp"):
        engine.host.add_service(f"{family.join(vip, 80)}/{proto}", f"--mode {mode}",
                                [backend.endpoint(family) for backend in backends])
    return family.join(vip, 80)


def ask_udp(host, family, vip):
    with host.entered(), socket.socket(family.af, socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        sock.connect((vip, 80))
        sock.send(b"?")
        return sock.recv(100).decode()


@pytest.mark.parametrize("own", [False, True], ids=["a VIP", "the host's address"])
@pytest.mark.parametrize("mode", ["nat", "fullnat"])
def test_every_kind_of_client(engine, hook, family, mode, own):
    vip = family.lan(2) if own else family.vip
    endpoint = balance(engine, mode, vip, family, engine.web[:2], hook)
    for client in (engine.outside, engine.host, engine.neighbour, engine.stranger, engine.web[0]):
        for answers in ([get(client, endpoint) for _ in range(3)],
                        [ask_udp(client, family, vip) for _ in range(30)]):
            names, sources = zip(*(answer.split() for answer in answers))
            assert set(names) <= {"web0", "web1"} and (len(names) == 3 or len(set(names)) == 2)
            if client is engine.outside:
                assert sources[0].endswith(family.lan(1)) == (mode == "nat")
    if own:
        with engine.host.entered(), socket.create_server((vip, 2222), family=family.af):
            engine.outside.socket(family.af, socket.SOCK_STREAM).connect((vip, 2222))
    assert engine.host.drops() == {}


@pytest.mark.parametrize("mode, family, hook", [
    ("nat", FAMILIES[0], "tc"), ("fullnat", FAMILIES[1], "tc"), ("fullnat", FAMILIES[0], "xdp"),
    ("nat", FAMILIES[1], "xdp-generic")], ids=str)
def test_100_mb_each_way(engine, tmp_path, mode, family, hook):
    endpoint = balance(engine, mode, family.vip, family, engine.web[:1], hook)
    (tmp_path / "sent").write_bytes(random.Random(1).randbytes(100_000_000))
    # With its checksums made in software, a wrong one would be noticed outside.
    engine.host.run("ethtool -K eth0 tx off")
    for client in (engine.outside, engine.host):
        get(client, endpoint, "-fT", tmp_path / "sent", path="/files/big")
        get(client, endpoint, "-fo", tmp_path / "got", path="/files/big")
        assert filecmp.cmp(tmp_path / "sent", tmp_path / "got", shallow=False)
    engine.host.run("ethtool -K eth0 tx on")
    assert not [name for name, n in engine.outside.snmp().items() if n and "CsumErrors" in name]


@pytest.mark.parametrize("mode", ["nat", "fullnat"])
def test_scaling_and_upgrading_under_load(engine, mode):
    host, service = engine.host, balance(engine, mode, V4.vip, V4, engine.web[:3])
    endpoints = [container.endpoint(V4) for container in engine.web]
    load = engine.outside.start(f"wrk -t 1 -c 30 -d 120s --timeout 10s http://{service}/",
                                stdout=subprocess.PIPE, text=True)

    def all_are_busy():
        return all(b["packets"] > 500 for b in host.json("stats")["services"][0]["backends"])

    eventually(all_are_busy)
    host.pchlb(["backend", "add", service, *endpoints[3:]])
    eventually(all_are_busy)
    host.pchlb("upgrade")
    host.pchlb("upgrade --max-backends 70000")
    host.pchlb("upgrade --max-nat-flows 200000")
    assert "drain the NAT" in host.pchlb("upgrade --max-nat-flows 9999", check=False).stderr
    traced = json.loads(host.pchlb(f"trace {service} --count 1 --json").stdout)
    assert traced["backend"] in endpoints
    host.pchlb(["backend", "drain", service, *endpoints[2:], "--wait", "--timeout", "60s"])
    host.pchlb(["backend", "del", service, *endpoints[2:]])
    load.send_signal(signal.SIGINT)
    report = load.communicate()[0]
    assert int(re.search(r"(\d+) requests in", report)[1]) > 1000
    assert "errors" not in report and "Non-2xx" not in report and host.drops() == {}


@pytest.mark.parametrize("rule", [
    "iptables -t mangle -A PREROUTING -m conntrack --ctstate INVALID -j DROP",
    "iptables -t nat -I PREROUTING -p tcp --dport 80 -j DNAT --to 10.88.0.1:9",
    "nft add table inet test;"
    " add chain inet test early { type filter hook prerouting priority 0; };"
    " add rule inet test early ct state invalid drop"])
def test_doctor_names_the_rule_that_defeats_it(engine, rule):
    endpoint = balance(engine, "fullnat", V4.vip, V4, engine.web[:1])
    assert engine.host.json("doctor")["findings"] == []
    engine.host.run(rule)
    assert not get(engine.neighbour, endpoint, check=False)
    [finding] = engine.host.json("doctor", check=False)["findings"]
    assert finding["id"] == "netfilter"
    engine.host.run(["sh", "-c", finding["fix"]])
    assert get(engine.neighbour, endpoint)


def test_doctor_finds_the_interface_that_replies_come_on(engine):
    engine.host.attach("eth0")
    engine.host.pchlb(f"service add {V4.service()} --mode fullnat")
    added = engine.host.pchlb(f"backend add {V4.service()} {engine.web[0].endpoint(V4)}")
    [finding] = engine.host.json("doctor", check=False)["findings"]
    assert finding["fix"] == "pchlb attach cni-podman0" and finding["fix"] in added.stderr
    engine.host.run(finding["fix"].replace("pchlb", PCHLB))
    assert get(engine.outside, V4.join(V4.vip, 80))


def test_discovery(stack, engine, family, tmp_path):
    def members():
        return set(daemon.backends())

    api, label = engine.serve_api(), ["--label", 'app=a "b" & c']
    stack.callback(lambda: api.kill())
    stack.callback(engine.cli, "rm", "--force", "--ignore", "--time", "0", "one", "two")
    one = engine.serve("one", options=label).endpoint(family)
    daemon = Daemon(engine.host, tmp_path, {"interfaces": ["eth0", "cni-podman0"], "services": [{
        "address": family.service(), "mode": "fullnat",
        "discover": {"label": label[1], "socket": str(engine.socket), "port": 8080}}]})
    stack.callback(daemon.stop)
    eventually(lambda: members() == {one})
    two = engine.serve("two", options=label).endpoint(family)
    # Sooner than the list is fetched unprompted, so it is the event that does it.
    eventually(lambda: members() == {one, two}, timeout=5)
    engine.cli("stop", "--time", "0", "one")
    eventually(lambda: members() == {two}, timeout=5)

    api.kill()
    eventually(lambda: "keeping the last backends" in daemon.log())
    daemon.reload()
    assert get(engine.outside, family.join(family.vip, 80)).startswith("two")
    engine.cli("stop", "--time", "0", "two")
    assert members() == {two}
    api = engine.serve_api()
    eventually(lambda: members() == set())
    assert f"backend {two} has joined" in daemon.log()


def test_pchlb_runs_in_a_container(engine):
    service = V4.join(V4.vip, 80)
    for command in ("attach eth0 cni-podman0", f"service add {service} --mode fullnat",
                    f"backend add {service} {engine.web[0].endpoint(V4)}", "upgrade", "flows"):
        engine.run(["--rm", "--network", "host", "--cap-drop", "ALL", "--cap-add",
                    "SYS_ADMIN,NET_ADMIN", "-v", f"{BUILD}:/opt:ro"],
                   ["/opt/pchlb", *command.split()])
    assert get(engine.outside, service).startswith("web0")
