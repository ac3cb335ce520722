# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Two machines that are both balancer and backend."""
import itertools

import pytest

from rig.daemon import Daemon
from rig.family import FAMILIES
from rig.lab import Lab
from rig.netns import eventually
from rig.servers import Connection

A, B = 11, 12
DIRECT = [("dsr", "track"), ("dsr", "stateless"), ("dsr", "on-change"), ("ipip", "track"),
          ("gue", "on-change"), ("gue", "second-chance")]
NAT = [("nat", "track"), ("fullnat", "track")]
REAL_PORT = 8080


def service(family, port, proto, mode, flows, **more):
    nat = "nat" in mode
    return {"address": family.service(port, proto), "mode": mode, "flows": flows, "backends": [
        family.join(family.lan(n), REAL_PORT) if nat else family.lan(n) for n in (A, B)]} | more


def make_pair(stack, hook):
    """The router sends the VIPs to A. The nodes get balancer and agent in opposite orders."""
    lab = Lab(stack, backends=2, mtu=1700, client_mtu=1700)
    # The client leaves room for a tunnel.
    lab.client.ip(*(f"route replace default via {family.client(1)} mtu 1500"
                    for family in FAMILIES))
    a, b = lab.backends.values()
    lab.start_agent(a)
    for node in (a, b):
        lab.attach(hook, node)
    lab.start_agent(b)
    for node, family in itertools.product((a, b), FAMILIES):
        lab.servers.serve(node, family, family.lan(node.number), REAL_PORT, str(node.number))
    lab.route_to(A)
    return lab, a, b


def backends_of(lab, family, proto, port, count=30):
    connections = [lab.connect(family, proto, port=port) for _ in range(count)]
    connections[0].echo(bytes(200000 if proto == "tcp" else 3000))
    return {int(connection.echo(b"again")) for connection in connections}


def test_both_serve_from_one_file_even_while_they_disagree(stack, hook, tmp_path):
    lab, a, b = make_pair(stack, hook)
    cases = [(family, port, proto, mode, flows)
             for port, (mode, flows) in enumerate(DIRECT + NAT, 81)
             for family in FAMILIES for proto in ("tcp", "udp")]
    for node in (a, b):
        for port in range(81, 81 + len(DIRECT)):
            lab.serve(node, port)
    # In nat, the replies of B must pass the node that balances.
    b.ip(*(f"route add {family.client()} via {family.lan(A)} table 7" for family in FAMILIES))
    for family in FAMILIES:
        b.run(f"ip -{family.version} rule add from {family.lan(B)} table 7")
    config = {"services": [service(*case) for case in cases]}
    for node in (a, b):
        Daemon(node, tmp_path, config).stop()
    for family, port, proto, mode, flows in cases:
        assert backends_of(lab, family, proto, port) == {A, B}, (family, proto, mode, flows)
        if "nat" in mode:
            # The default source would be the VIP, which B has too.
            own = [Connection(a, family, proto, port, source=(family.lan(A), 0))
                   for _ in range(30)]
            assert {int(connection.echo(b"from the host")) for connection in own} == {A, B}

    # Now each node would send everything to the other.
    for node, mine in ((a, 0), (b, 1)):
        Daemon(node, tmp_path, {"services": [
            item | {"backends": [item["backends"][1 - mine]]}
            for item in config["services"]]}).stop()
    for family, port, proto, mode, flows in cases:
        assert backends_of(lab, family, proto, port, 3) == {B}, (family, proto, mode, flows)
    assert b.counters()["from-peer"]
    assert not any(item["packets"] for item in b.json("stats")["services"])
    assert set(a.drops() | b.drops()) <= {"ended"} and not lab.checksum_errors()


@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_open_connections_survive_changes_of_the_pool(stack, hook):
    lab, a, b = make_pair(stack, hook)
    for port, (mode, flows) in enumerate((("dsr", "track"), ("dsr", "on-change"),
                                          ("gue", "second-chance")), 81):
        for node in (a, b):
            lab.serve(node, port)
        for family in FAMILIES:
            name = family.service(port)
            for node in (b, a):
                node.add_service(name, f"--mode {mode} --flows {flows}",
                                 [family.lan(A), family.lan(B)])
            connections = [lab.connect(family, port=port) for _ in range(30)]
            for drained in (A, B):
                a.pchlb(f"backend drain {name} {family.lan(drained)}")
                assert {int(connection.echo(bytes(5000))) for connection in connections} == {A, B}
                a.pchlb(f"backend up {name} {family.lan(drained)}")


@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_checks_reach_both_and_ignore_allow(stack, hook, tmp_path):
    lab, a, b = make_pair(stack, hook)
    check = {"type": "tcp", "interval": "200ms", "timeout": "2s", "rise": 1, "fall": 1}
    config = {"services": [
        service(family, port, "tcp", mode, "track", allow=[family.client()],
                check=check if "nat" in mode else check | {"via": "vip"})
        for port, mode in enumerate(("dsr", "ipip", "gue", "nat", "fullnat"), 81)
        for family in FAMILIES]}
    daemons = [Daemon(node, tmp_path, config) for node in (a, b)]

    def failing(node):
        return sum(backend["failing"] for item in node.json("status")["services"]
                   for backend in item["backends"])

    # So far only the NAT modes have servers.
    eventually(lambda: failing(a) == failing(b) == 12)
    for node, port in itertools.product((a, b), (81, 82, 83)):
        lab.serve(node, port)
    eventually(lambda: not any(daemon.failing() for daemon in daemons))
    assert not a.drops() and not b.drops()
    assert {item["severity"] for item in a.json("doctor --probe")["findings"]} <= {"advice"}


def test_an_address_that_comes_to_this_host_later(lb):
    def found():
        return {item["id"] for item in lb.json("doctor", check=False)["findings"]}

    name = FAMILIES[0].service()
    lb.add_service(name, "--mode dsr", ["10.0.0.11"])
    lb.ip("addr add 10.0.0.11/32 dev eth0")
    assert found() == {"source", "vip-missing"}
    lb.pchlb(f"service set {name}")
    lb.ip(f"addr add {FAMILIES[0].vip} dev lo")
    assert not found()
