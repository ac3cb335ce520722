# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Persistence: all of a client's connections go to one live backend."""
import ipaddress
import itertools
import subprocess

import pytest
from scapy.layers.l2 import Ether

from rig.family import V4, V6
from rig.clock import age_flows
from rig.netns import PCHLB
from rig.pool import Pool
from rig.wire import Wire

KINDS = [("dsr", "stateless"), ("dsr", "on-change"), ("ipip", "track"), ("gue", "second-chance"),
         ("nat", "track"), ("fullnat", "track")]
FIRST = {V4: "100.64.0.1", V6: "2001:db8:f::1"}


def clients(family, numbers, step=1):
    return [str(ipaddress.ip_address(FIRST[family]) + n * step) for n in numbers]


class Site(Pool):
    ports = itertools.count(1024)

    def connect(self, addresses):
        """Opens a connection from each address, and returns their backends."""
        backends = []
        for address in addresses:
            port = next(self.ports) % 60000
            out = self.wire.send(self.frame(port, "S", 0, address),
                                 self.frame(port, "A", 1, address))
            [backend] = {data[5] for data in out.lan}
            backends.append(backend)
        return backends

    def which(self, addresses):
        numbers = {self.family.lan(n): n for n in range(11, 19)}
        return [numbers[name] for name in self.wire.host.which(self.service, addresses)]


@pytest.mark.parametrize("mode, flows", KINDS)
def test_a_client_stays_until_it_is_silent_or_its_backend_dies(wire, family, mode, flows):
    site = Site(wire, family, mode=mode, options=f"--flows {flows} --persistence 5m")
    site.change("add", [12])
    old, new = clients(family, range(16)), clients(family, range(100, 116))
    before = site.connect(old)
    assert set(before) == {11, 12}
    site.change("add", [13, 14])
    site.change("drain", [11, 12])
    for _ in range(2):
        age_flows(wire.host, 250)
        assert site.connect(old) == before == site.which(old)
    assert site.which(new) == site.connect(new) and set(site.which(new)) == {13, 14}
    listed = {each["client"]: each["backend"] for each in wire.host.flows("--clients")}
    assert listed == dict(zip(old + new, map(family.lan, site.which(old + new))))
    site.change("down", [11])
    after = site.connect(old)
    site.change("up", [11])
    assert [backend == 11 for backend in before] == [backend > 12 for backend in after]
    assert site.connect(old) == after
    age_flows(wire.host, 301)
    assert 12 not in site.connect(old)


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_packets_of_an_open_connection_keep_the_client(wire, family, mode):
    site = Site(wire, family, mode=mode, options="--persistence 1m")
    site.establish([1])
    site.replace()
    for _ in range(3):
        age_flows(wire.host, 50)
        site.send(ports=[1])
    assert site.connect([family.client()]) == [11]


def test_clients_of_one_prefix_count_as_one(stack, wire, family):
    site = Site(wire, family, options="--persistence 5m --persistence-prefix ipv4=24,ipv6=64")
    site.change("add", [12, 13])
    step = 1 << (8 if family is V4 else 64)
    firsts = clients(family, range(20), step)
    others = [str(ipaddress.ip_address(address) + step - 2) for address in firsts]
    before = site.connect(firsts)
    saved = wire.host.pchlb("save").stdout
    assert len(set(before)) == 3 and "persistence-prefix: {ipv4: 24, ipv6: 64}" in saved
    site.change("add", [14, 15])
    assert site.connect(others) == before
    site.wire = Wire(stack)
    site.wire.host.pchlb("apply -", input=saved)
    assert site.connect(others) == before


def test_clients_leave_a_backup_when_an_ordinary_backend_returns(wire):
    site, addresses = Site(wire, V4, options="--persistence 5m"), clients(V4, range(3))
    site.change("add", [12], "--backup")
    site.change("down", [11])
    assert site.connect(addresses) == [12] * 3
    site.change("up", [11])
    assert site.which(addresses) == site.connect(addresses) == [11] * 3


def test_forged_clients_evict_no_real_one(bare_wire, hook):
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 16")
    site, real = Site(bare_wire, V4, options="--persistence 5m"), clients(V4, range(8))
    site.connect(real)
    bare_wire.flood([site.frame(1, "S", 0, address) for address in clients(V4, range(100, 300))])
    bare_wire.host.pchlb("upgrade --max-flows 32")
    site.replace()
    assert site.connect(real) == [11] * 8
    assert set(site.connect(clients(V4, range(400, 440)))) == {12}
    assert bare_wire.host.counters()["client-table-full"]


def test_a_drain_waits_for_persistent_clients(bare_wire):
    bare_wire.host.attach("eth0 --hook tc")
    site = Site(bare_wire, V4, options="--persistence 5m")
    site.establish([1])
    site.send("FA", ports=[1])
    waiting = bare_wire.host.start(f"{PCHLB} backend drain {site.service} {V4.lan(11)} --wait",
                                   stdout=subprocess.PIPE, text=True)
    assert "0 flows and 1 persistent client left\n" in iter(waiting.stdout.readline, "")
    assert Ether(bare_wire.send(site.frame(2, "S", 0)).lan[0]).dst.endswith("0b")
    age_flows(bare_wire.host, 301)
    assert waiting.wait(30) == 0


@pytest.mark.parametrize("value, lengths", [("24", (24, 24)), ("/64", (32, 64)),
                                            ("IPv6=48, ipv4=/16", (16, 48)), ("ipv4=33", None),
                                            ("ip=3", None), ("", None), ("129", None)])
def test_the_forms_of_a_prefix_length(lb, value, lengths):
    done = lb.pchlb(["service", "add", V4.service(), "--mode", "dsr",
                     "--persistence-prefix", value], check=False)
    services = lb.json("status")["services"]
    if lengths:
        assert services[0]["persistence_prefix"] == dict(zip(("ipv4", "ipv6"), lengths))
    else:
        assert (done.returncode, services) == (2, []) and "persistence-prefix" in done.stderr
