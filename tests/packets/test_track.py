# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""flows track. Each test changes the pool, or the hash alone would pass it."""
import json
import random
import time

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6DestUnreach

from rig import flood
from rig.family import V4
from rig.clock import CLOCK_MONOTONIC_COARSE, JIFFIES_PER_TICK, age_flows
from rig.netns import PCHLB, eventually
from rig.pool import PORTS, Pool, on_cpu
from rig.wire import BACKENDS, ROUTER, SELF, frame, ip, mac, transport


def test_flows_stay_through_every_change_but_the_end_of_their_backend(wire, family, proto):
    pool = Pool(wire, family, proto)
    pool.change("add", [12, 13])
    before = pool.establish()
    for change in (("add", BACKENDS[3:]), ("set", [14], "--weight 9"), ("set", [11], "--shed 100"),
                   ("drain", [12]), ("set", [13], "--weight 0"), ("del", [15])):
        pool.change(*change)
        assert pool.send() == before
    for command in ("compact", "set --seed 5"):
        wire.host.pchlb(f"service {command} {pool.service}")
        assert pool.send() == before
    flows = dict(zip(PORTS, before))
    for verb, victim in (("down", 11), ("del", 12)):
        pool.change(verb, [victim])
        for port, new in zip(list(flows), pool.fates(list(flows))):
            assert (flows[port] == victim) == (flows[port] != new)
            assert (new is None) == (flows.pop(port) == victim and proto == "tcp")
            flows |= {port: new} if new else {}
    pool.change("set", [11], "--shed 0 --state up")
    assert pool.send(ports=list(flows)) == list(flows.values())


def test_a_backend_that_gets_an_old_id_gets_no_old_flows(bare_wire):
    bare_wire.host.attach("eth0 --max-services 1 --max-backends 2")
    pool = Pool(bare_wire, V4, "udp")
    pool.establish()
    pool.change("add", [12])
    pool.change("del", [11])
    for round in range(12):
        pool.change("add", [13], "--state drain")
        assert pool.send(ports=[PORTS[round]]) == [12]
        pool.change("del", [13])


def test_syn_on_one_cpu_and_ack_on_another(wire, family):
    pool = Pool(wire, family)
    on_cpu(0)
    pool.send("S", 0)
    pool.replace()
    on_cpu(1)
    assert set(pool.send("S", 0) + pool.send() + pool.send(seq=900_000)) == {11}


def test_a_repeated_syn_does_not_prolong_its_handshake(wire, family):
    pool = Pool(wire, family)
    pool.send("S", 0)
    age_flows(wire.host, 100)
    assert set(pool.send("S", 0)) == {11}
    pool.replace()
    age_flows(wire.host, 30)
    assert set(pool.send("S", 0)) == {12}


def test_a_stray_syn_does_not_move_a_connection_but_a_new_one_does(wire, family):
    pool = Pool(wire, family)
    pool.establish()
    pool.replace()
    assert set(pool.send("S", 5_000_000)) == {12}
    assert set(pool.send()) == {11}
    assert set(pool.send(seq=5_000_001) + pool.send(seq=7_000_000)) == {12}


def test_a_handshake_on_old_ports_outlasts_a_change_back(wire, family):
    """The hash ends up agreeing with the old entry, but the new connection is elsewhere."""
    pool = Pool(wire, family)
    pool.establish()
    pool.replace()
    assert set(pool.send("S", 5_000_000)) == {12}
    pool.change("up", [11])
    pool.change("drain", [12])
    assert set(pool.send(seq=5_000_001) + pool.send(seq=7_000_000)) == {12}


def test_a_new_connection_on_old_ports_closes_for_good(wire, family):
    pool = Pool(wire, family)
    pool.establish()
    pool.establish()
    pool.send("FA")
    pool.send(seq=2)
    assert {flow["state"] for flow in wire.host.flows()} == {"closing"}


@pytest.mark.parametrize("flows", ["track", "on-change"])
@pytest.mark.parametrize("flags", ["FA", "R"])
def test_a_closed_entry_routes_for_the_idle_time(wire, family, flows, flags):
    pool = Pool(wire, family, options=f"--flows {flows}")
    pool.establish()
    pool.replace()
    pool.send(flags)
    assert {flow["state"] for flow in wire.host.flows()} == {"closing"}
    age_flows(wire.host, 850)
    assert wire.host.flows() == [] and set(pool.send(payload=b"data")) == {11}
    assert {flow["state"] for flow in wire.host.flows()} == {"established"}
    pool.send(flags)
    age_flows(wire.host, 905)
    assert set(pool.send()) == {12}


@pytest.mark.parametrize("flows", ["track", "on-change"])
def test_a_reset_reaches_the_backend_of_a_handshake_on_old_ports(wire, flows):
    """That is how a backend learns that its own connection on those ports is over."""
    pool = Pool(wire, V4, options=f"--flows {flows}")
    pool.establish()
    pool.replace()
    pool.send()
    pool.send("R", ports=PORTS[::2])
    assert set(pool.send("S", 5_000_000) + pool.send("R", 77)) == {12}
    assert set(pool.send()) == {11}


def test_closed_entries_give_way(bare_wire, hook):
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 16")
    pool = Pool(bare_wire, V4)
    pool.establish(PORTS[:16])
    pool.send("FA", ports=PORTS[:8])
    pool.send("R", ports=PORTS[8:16])
    pool.establish(PORTS[16:32])
    pool.replace()
    assert set(pool.send(ports=PORTS[16:32])) == {11}


def test_flows_lists_those_on_backends_that_are_used_though_down(wire):
    pool = Pool(wire, V4, options="--when-empty any")
    pool.change("down", [11])
    pool.establish()
    assert len(wire.host.flows()) == len(PORTS)


def test_an_error_follows_its_tracked_flow(wire, family):
    pool = Pool(wire, family)
    pool.establish()
    pool.replace()
    reply = ip(family, family.vip, family.client()) / transport("tcp", 80, PORTS[0])
    error = ICMP(type=3, code=1) if family is V4 else ICMPv6DestUnreach()
    assert wire.send(frame(ip(family, family.client(1)) / error / reply)).one.dst == mac(11)


@pytest.mark.parametrize("flags", [b"\x02", b"\x10"], ids=["syn", "ack"])
def test_a_flood_evicts_no_established_flow(bare_wire, hook, family, flags):
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 1024")
    pool, rng = Pool(bare_wire, family), random.Random(1)
    pool.establish(range(1000, 1200))
    link = bytes.fromhex((mac(SELF) + mac(ROUTER)).replace(":", ""))
    syns = (flood.syn(family.version, link, rng) for _ in range(10240))
    assert len(bare_wire.flood([data[:-7] + flags + data[-6:] for data in syns])) == 10240
    pool.replace()
    assert pool.send(ports=range(1000, 1200)) == [11] * 200


def test_a_flow_from_another_node_goes_by_the_hash(wire, family, proto):
    pool = Pool(wire, family, proto)
    pool.establish()
    pool.replace()
    assert set(pool.send(ports=range(2000, 2040))) == {12}
    assert "past" not in wire.host.json("save")["services"][0]


@pytest.mark.parametrize("count", [2, 32, 45])
def test_a_cpu_that_goes_idle_keeps_no_flow_to_itself(wire, family, proto, count):
    """No command runs between the packets and the change, and no further packet on that CPU."""
    pool, ports = Pool(wire, family, proto), range(1000, 1000 + count)
    pool.change("add", [12], "--state drain")
    on_cpu(0)
    pool.establish(ports)
    on_cpu(1)
    wire.host.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": pool.service, "mode": "dsr",
         "backends": [{"address": family.lan(11), "state": "drain"}, family.lan(12)]}]}))
    assert pool.send(ports=ports) == [11] * count and pool.send(ports=[1]) == [12]
    assert {flow["client"] for flow in wire.host.flows()} == {
        family.join(family.client(), port) for port in (1, *ports)}


@pytest.mark.daily(1)
def test_a_change_stores_what_was_logged_while_its_command_ran(wire):
    pool = Pool(wire, V4)
    pool.change("add", [12, 13])
    opened, ports = {}, iter(range(1000, 60000))
    for backend in (11, 12):
        command = wire.host.start(f"{PCHLB} backend drain {pool.service} {V4.lan(backend)}")
        on_cpu(backend)
        while command.poll() is None:
            port = next(ports)
            [opened[port]] = pool.send(ports=[port])
        on_cpu(backend + 1)
        assert command.returncode == 0 and pool.send(ports=opened) == list(opened.values())


def test_logged_packets_are_stored_in_order_and_once(wire):
    pool = Pool(wire, V4)
    pool.establish([1, 2, 3])
    wire.send(*(pool.frame(port, flags, seq) for port, flags, seq in (
        (1, "R", 1), (1, "A", 1), (2, "A", 1), (2, "R", 1), (3, "FA", 1), (3, "S", 9_000_000),
        (3, "A", 9_000_001), (4, "A", 1))))
    for _ in range(2):
        assert {flow["client_port"]: flow["state"] for flow in wire.host.flows()} == {
            1: "established", 2: "closing", 3: "established", 4: "new"}
        # These fill the log, so its CPU comes to the packets that a command has stored.
        for _ in range(40):
            pool.send(ports=[1])


def test_a_packet_that_waited_in_a_log_does_not_undo_a_later_one(wire):
    pool = Pool(wire, V4)
    on_cpu(1)
    pool.establish()
    wire.host.flows()
    pool.send(ports=PORTS[:5])
    later = time.monotonic() + 2 * JIFFIES_PER_TICK * time.clock_getres(CLOCK_MONOTONIC_COARSE)
    eventually(lambda: time.monotonic() > later)
    on_cpu(0)
    pool.send("R")
    assert {flow["state"] for flow in wire.host.flows()} == {"closing"}


@pytest.mark.parametrize("options", ["", "--persistence 5m"], ids=["flows", "clients"])
def test_neighbouring_clients_of_neighbouring_vips_share_no_entry(wire, options):
    vips = [f"198.18.0.{n}" for n in range(1, 9)]
    for vip in vips:
        wire.host.add_service(f"{vip}:80/udp", f"--mode dsr {options}", [V4.lan(11)])
    frames = [bytes(frame(ip(V4, f"203.0.113.{n}", vip) / transport("udp")))
              for vip in vips for n in range(1, 65)]
    wire.flood(frames)
    assert len(wire.host.flows("--clients" if options else "")) == len(frames)


def test_idle_flows_expire_and_busy_ones_do_not(wire, proto):
    pool = Pool(wire, V4, proto, f"--{proto}-idle 2s")
    pool.establish()
    pool.replace()
    eventually(lambda: pool.send(ports=PORTS[:1]) and len(wire.host.flows()) == 1)
    assert pool.send() == [11] + [12] * 39


def test_one_packet_through_the_assistant_establishes_nothing(wire):
    for port, mode in ((80, "ipip"), (81, "fullnat")):
        wire.host.add_service(V4.service(port, "udp"), f"--mode {mode}", [V4.far(11)])
        assert wire.send(frame(ip(V4) / transport("udp", dport=port))).far
    assert [flow["state"] for flow in wire.host.flows()] == ["new", "new"]


def test_flows_lists_what_is_known(wire, family):
    pool = Pool(wire, family)
    pool.establish([1, 2])
    pool.send("FA", ports=[2])
    pool.send(ports=[3])
    pool.send("S", ports=[4])
    flows = wire.host.flows()
    assert {(str(flow["client_port"] or "-"), flow["state"]) for flow in flows} == {
        ("1", "established"), ("2", "closing"), ("3", "new"), ("-", "half-open")}
    assert {(flow["service"], flow["backend"]) for flow in flows} == {
        (pool.service, family.lan(11))}
    text = wire.host.pchlb(f"flows {pool.service} --backend {family.lan(11)}").stdout
    assert len(text.splitlines()) == 5 and f"{family.join(family.client(), 1)} " in text
    assert wire.host.flows(f"--backend {family.lan(12)}") == []


def test_an_event_counts_once_when_the_assistant_sends(wire):
    """The backup is behind an interface that has no XDP."""
    pool = Pool(wire, V4, "udp")
    pool.establish([1])
    wire.host.pchlb(f"backend add {pool.service} {V4.far(12)} --backup")
    pool.change("down", [11])
    assert wire.send(frame(ip(V4) / transport("udp", 1))).far
    counters = wire.host.counters()
    assert (counters["backup"], counters["flow-moved"]) == (1, 1)
