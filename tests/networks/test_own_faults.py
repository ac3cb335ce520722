# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Faults on the balancer's own side, which must cost no connection and hide no dead backend."""
import re
import signal
import socket
import time

import pytest

from rig.checks import config, web
from rig.daemon import Daemon
from rig.engine import get
from rig.family import V4, V6
from rig.netns import PCHLB, eventually

CHECK = {"type": "tcp", "port": 7, "timeout": "300ms", "interval": "100ms"}


def listen(lab, family, address=None):
    for n, host in lab.backends.items():
        lab.servers.serve(host, family, (address or family.lan)(n), 7, str(n))


def having(daemon, key):
    return {address for address, backend in daemon.backends().items() if backend[key]}


def settle(daemon):
    goal = daemon.checks("passed") + 12
    eventually(lambda: daemon.checks("passed") > goal
               and not having(daemon, "cut_off") | having(daemon, "failing"))


def test_a_broken_way_changes_no_table(lab, family, tmp_path):
    """The service is stateless, so any change of its table would move or reset connections."""
    def announced():
        return family.vip in lab.lb.run(f"ip -{family.version} route show table 100", False).stdout

    addresses = [f"addr add {cidr} dev eth0" for cidr in (family.cidr(family.lan(2)), "fe80::2/64")]
    routes = []
    for n, host in lab.backends.items():
        lab.start_agent(host)
        host.ip(f"addr add {family.far(n)} dev lo")
        lab.router.ip(f"route add {family.far(n)} via {family.lan(n)}")
        routes.append(f"route replace {family.far(n)} via {family.lan(3)}")
    listen(lab, family, family.far)
    gateway = lab.plug(3)
    gateway.sysctl("ipv4/ip_forward", 1)
    gateway.sysctl("ipv6/conf/all/forwarding", 1)
    for host in (gateway, lab.router):
        host.sysctl("ipv4/conf/all/send_redirects", 0)
    lab.lb.sysctl("ipv4/conf/eth0/accept_redirects", 0)
    lab.lb.sysctl("ipv4/conf/all/accept_redirects", 0)
    lab.lb.sysctl("ipv6/conf/eth0/accept_redirects", 0)
    routes.append(f"route replace default via {family.lan(9)}")
    lab.lb.ip(*routes)
    file = config(family, CHECK, mode="gue", metrics="127.0.0.1:9344", **{"route-table": 100})
    file["services"][0] |= {"flows": "stateless", "backends": list(map(family.far, lab.backends))}
    daemon = Daemon(lab.lb, tmp_path, file)
    connections = [lab.connect(family) for _ in range(20)]
    lost = [f"route del {family.far(n)}" for n in lab.backends]
    for host, harm, repair, reason in (
            (lab.router, ["link set p2 down"], ["link set p2 up"], "eth0 has no carrier"),
            (lab.lb, lost, routes, "route or address has changed"),
            (lab.lb, ["addr flush dev eth0"], addresses + routes, "this host has no"),
            (lab.router, ["link set p3 nomaster"], ["link set p3 master lan"],
             f"the gateway {family.lan(3)} has not answered")):
        settle(daemon)
        assert announced()
        known = len(daemon.log())
        host.ip(*harm)
        eventually(lambda: reason in daemon.log()[known:])
        eventually(lambda: len(having(daemon, "cut_off")) == 3 and not announced())
        assert re.search(r"^pchlb_service_available_backends\S+ 0$",
                         get(lab.lb, "127.0.0.1:9344", path="/metrics"), re.M)
        host.ip(*repair)
        settle(daemon)
        assert "is failing" not in daemon.log()
        assert all(item.echo(b"still here") == item.backend for item in connections)


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_silence_ends_connections_only_while_other_backends_answer(lab, family, mode, tmp_path):
    def block(*numbers):
        for n, host in lab.backends.items():
            host.run("nft flush ruleset")
            if n in numbers:
                host.run("nft -f -", input="table inet t { chain c { "
                         "type filter hook input priority 0; tcp dport 7 drop; }; }\n")

    listen(lab, family)
    for n, host in lab.backends.items():
        lab.servers.serve(host, family, family.lan(n), 80, str(n))
    daemon = Daemon(lab.lb, tmp_path, config(family, CHECK | {"fall": 1}, mode=mode))
    connections = [lab.connect(family) for _ in range(30)]
    lab.router.ip("link set p2 nomaster")
    eventually(lambda: len(daemon.failing()) == 3)
    block(11, 12, 13)
    lab.router.ip("link set p2 master lan")
    assert all(item.echo(b"still here") == item.backend for item in connections)
    block(12)
    eventually(lambda: daemon.failing() == {family.lan(12)} and not having(daemon, "cut_off"))
    with pytest.raises(ConnectionError):
        next(item for item in connections if item.backend == "12").echo(b"gone")


def test_a_backend_on_this_host_does_not_vouch_for_the_network(lab, tmp_path):
    listen(lab, V4)
    lab.servers.serve(lab.lb, V4, V4.lan(2), 7, "2")
    file = config(V4, CHECK | {"fall": 1}, (2, 11, 12), metrics="127.0.0.1:9344")
    file["services"][0]["backends"][0] = {"address": V4.lan(2), "backup": True}
    daemon = Daemon(lab.lb, tmp_path, file)
    settle(daemon)
    lab.router.ip("link set p2 nomaster")
    eventually(lambda: daemon.failing() == {V4.lan(11), V4.lan(12)})
    goal = daemon.checks("passed") + 25
    eventually(lambda: daemon.checks("passed") > goal, 30)
    assert having(daemon, "cut_off") == {V4.lan(11), V4.lan(12)}


def test_short_of_cpu_a_hung_backend_is_found_late(lab, tmp_path):
    def starve():
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        daemon.process.send_signal(signal.SIGCONT)
        time.sleep(0.02)
        return "is failing" in daemon.log()

    web(lab, 11, V4)
    hung = web(lab, 12, V4)
    check = {"type": "http", "port": 8080, "timeout": "400ms", "fall": 2}
    daemon = Daemon(lab.lb, tmp_path, config(V4, check, (11, 12)))
    hung.answer = (None, b"")
    eventually(starve, 60)
    assert "held up" in daemon.log()
    eventually(lambda: daemon.failing() == {V4.lan(12)})
    assert f"{V4.lan(11)} is failing" not in daemon.log()


def test_short_of_ports_no_backend_fails(lab, family, tmp_path):
    listen(lab, family)
    lab.lb.sysctl("ipv4/ip_local_reserved_ports", "1024-65535")
    file = config(family, CHECK | {"fall": 1}, metrics="127.0.0.1:9344")
    daemon = Daemon(lab.lb, tmp_path, file)
    eventually(lambda: "cannot run some checks" in daemon.log())
    lab.lb.sysctl("ipv4/ip_local_reserved_ports", "1024")
    settle(daemon)
    assert "is failing" not in daemon.log() and "cut off" not in daemon.log()


def test_short_of_descriptors_the_checks_take_turns(lab, tmp_path):
    file = config(V6, CHECK | {"fall": 1}, range(1000, 1300), metrics="127.0.0.1:9344")
    daemon = Daemon(lab.lb, tmp_path, file, prefix=("prlimit", "--nofile=200"))
    eventually(lambda: len(daemon.failing()) == 300)
    assert "pchlb_info" in get(lab.lb, "127.0.0.1:9344", path="/metrics")
    assert daemon.log().count("checks run late") == 1 and "Too many" not in daemon.log()

    lab.lb.run(f"prlimit --pid {daemon.process.pid} --nofile=3:")
    client = lab.lb.socket(V4.af, socket.SOCK_STREAM)
    client.settimeout(20)
    client.connect(("127.0.0.1", 9344))
    client.send(b"GET /metrics HTTP/1.0\r\n\r\n")
    eventually(lambda: "cannot accept" in daemon.log())
    lab.lb.run(f"prlimit --pid {daemon.process.pid} --nofile=200:")
    assert client.recv(100).startswith(b"HTTP/1.0 200")
    assert daemon.log().count("accept") == 1


def test_too_few_descriptors_to_start_are_named(bare, tmp_path):
    path = tmp_path / "file"
    path.write_text("version: 1\ninterfaces: [eth0]\nservices: []\n")
    for limit in (5, *range(16, 100, 2)):
        done = bare.run(f"prlimit --nofile={limit} {PCHLB} {'run' if limit < 16 else 'apply'} "
                        f"{path}", False)
        if not done.returncode:
            break
        assert "ulimit -n" in done.stderr and "kernel" not in done.stderr, limit
    assert limit > 16 and not done.returncode
