# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The NAT modes under a load of real one-query flows."""
import socket
import time

import pytest

from rig.family import V4
from rig.nat_lab import NatLab
from rig.netns import EFFORT, PATIENCE, eventually
from rig.queries import Queries, answer

DNS, UDP_IDLE = 53, 60


def with_dns(stack, hook, family, mode, limits=""):
    lab = NatLab(stack, hook, family, mode, limits=limits)
    lab.listen(*lab.backends)
    lab.publish()
    lab.publish("53-54", "udp")
    for n, host in lab.backends.items():
        answer(host, family.lan(n), DNS)
    return lab


class Quiet:
    """A flow of the same service, whose server the test speaks for."""

    def __init__(self, lab, servers):
        self.client = lab.client.socket(lab.family.af, socket.SOCK_DGRAM)
        self.client.settimeout(PATIENCE)
        self.client.connect((lab.family.vip, DNS + 1))
        self.client.send(b"query")
        self.server = eventually(lambda: next(filter(has_datagram, servers), None))
        self.address = self.server.recvfrom(100)[1]

    def is_reached(self):
        self.server.sendto(b"answer", self.address)
        return self.client.recv(100) == b"answer"

    def talk(self):
        for _ in range(3):
            assert self.is_reached()
            self.client.send(b"more")
            assert eventually(lambda: has_datagram(self.server)) and self.server.recv(100)
        return self


def has_datagram(sock):
    try:
        return sock.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except BlockingIOError:
        return None


def quiet_servers(lab):
    servers = [host.socket(lab.family.af, socket.SOCK_DGRAM) for host in lab.backends.values()]
    for server in servers:
        server.bind(("", DNS + 1))
    return servers


def sent(lab):
    return sum(service["packets"] for service in lab.lb.json("stats")["services"])


@pytest.mark.slow
@pytest.mark.parametrize("hook, mode", [("xdp", "nat"), ("tc", "fullnat")])
def test_dns_with_default_settings(stack, hook, mode, record_property):
    """It lasts for half an idle time, times the effort."""
    lab = with_dns(stack, hook, V4, mode)
    servers, old = quiet_servers(lab), lab.connect(V4)
    long_flows = [Quiet(lab, servers).talk() for _ in range(20)]
    queries = Queries(lab.client, V4, DNS, UDP_IDLE * EFFORT, 50_000)
    for _ in range(EFFORT):
        slow_queries = [Quiet(lab, servers) for _ in range(20)]
        due = time.monotonic() + UDP_IDLE / 2
        eventually(lambda: time.monotonic() > due, UDP_IDLE)
        assert all(flow.is_reached() for flow in long_flows + slow_queries)
        assert old.echo(b"old") and lab.connect(V4).echo(b"new")
    asked, answered = queries.stop()
    record_property(f"queries in {mode}", asked)
    assert answered == asked > 0 and lab.lb.drops() == {}


@pytest.mark.daily(1)
@pytest.mark.parametrize("mode", ["nat", "fullnat"])
def test_a_small_table_turns_over_many_times_and_then_grows(stack, hook, family, mode):
    lab = with_dns(stack, hook, family, mode, "--max-nat-flows 4000")
    servers, connections = quiet_servers(lab), [lab.connect(family) for _ in range(20)]
    flows = [Quiet(lab, servers).talk() for _ in range(10)]
    flows += [Quiet(lab, servers) for _ in range(10)]
    queries = Queries(lab.client, family, DNS, 600, 10_000)
    eventually(lambda: sent(lab) > 20_000, 6 * PATIENCE)
    assert lab.lb.pchlb("doctor", check=False).stdout.count("NAT") == 0
    # The first needs no more memory for translations, and the last moves to new maps too.
    for options in ("--max-nat-flows 9000", "--max-nat-flows 20000",
                    "--max-nat-flows 40000 --max-backends 70000"):
        lab.lb.pchlb(f"upgrade {options}")
        connections.append(lab.connect(family))
    eventually(lambda: len(lab.lb.flows()) > 30_000, 6 * PATIENCE)
    asked, answered = queries.stop()
    assert answered == asked and lab.lb.drops() == {}
    assert all(flow.is_reached() for flow in flows) and all(c.echo(b"old") for c in connections)
    assert lab.lb.json("status")["limits"]["max_nat_flows"] == 40000
