# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""flows on-change, rule by rule. test_histories.py tries the rules together."""
import json
import random
import subprocess

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6DestUnreach

from rig import flood
from rig.family import V4
from rig.clock import age_flows, words_of
from rig.kills import kills, on_x86
from rig.maps import maps_of
from rig.netns import PCHLB, eventually
from rig.pool import PORTS, Pool
from rig.trace import Trace
from rig.wire import ROUTER, SELF, Wire, frame, ip, mac, transport

NEW_PORTS = range(2000, 2040)


def on_change(wire, family, proto="tcp", options=""):
    return Pool(wire, family, proto, f"--flows on-change {options}")


def status(pool):
    [service] = pool.wire.host.json(f"status {pool.service}")["services"]
    return service["settled"], service["tracked_share"]


def send_flood(wire, family, flags, count=2048):
    link, rng = bytes.fromhex((mac(SELF) + mac(ROUTER)).replace(":", "")), random.Random(1)
    syns = (flood.syn(family.version, link, rng) for _ in range(count))
    assert len(wire.flood([data[:-7] + flags + data[-6:] for data in syns])) == count


def test_a_settled_service_keeps_nothing_and_silence_costs_nothing(wire, family, proto):
    pool = on_change(wire, family, proto)
    pool.establish()
    assert wire.host.flows() == [] and status(pool) == (True, 0)
    assert "Settled" in wire.host.pchlb("status").stdout
    age_flows(wire.host, 100_000)
    pool.replace()
    assert set(pool.send()) == {11}


def test_only_moved_flows_are_recorded_and_new_connections_follow_at_once(wire, family):
    pool = on_change(wire, family)
    pool.change("add", [12, 13])
    age_flows(wire.host, 1000)
    assert status(pool) == (True, 0)
    ports = range(1000, 1200)
    before = pool.establish(ports)
    [change] = wire.host.json(f"backend add {pool.service} {family.lan(14)} --dry-run")["services"]
    pool.change("add", [14])
    assert status(pool) == (False, 0.25) and change["tracked_share"] == 0.25
    assert "Tracking 25" in wire.host.pchlb("status").stdout
    clients = [family.join(family.client(), port) for port in ports]
    answers = wire.host.json(["which", pool.service, *clients])["clients"]
    assert pool.send(ports=ports) == before
    assert [answer["open_backend"] for answer in answers] == list(map(family.lan, before))
    assert {flow["client"] for flow in wire.host.flows()} == {
        answer["client"] for answer in answers if answer["backend"] == family.lan(14)}
    pool.send("S", 5_000_000, ports)
    again = pool.send(seq=5_000_001, ports=ports)
    assert 14 in again and list(map(family.lan, again)) == wire.host.which(pool.service, clients)


def test_a_moved_flow_keeps_its_slot_watched_until_it_ends(wire, family):
    pool = on_change(wire, family)
    pool.establish()
    pool.replace()
    for _ in range(4):
        assert set(pool.send()) == {11}
        age_flows(wire.host, 800)
    assert not status(pool)[0]
    age_flows(wire.host, 110)
    assert status(pool) == (True, 0) and set(pool.send()) == {12}


def test_new_udp_flows_follow_after_the_idle_time(wire, family):
    pool = on_change(wire, family, "udp")
    pool.establish()
    printed = wire.host.pchlb(f"backend add {pool.service} {family.lan(12)} --dry-run").stdout
    assert "new flows follow the change after 1m" in printed
    pool.replace()
    client = family.join(family.client(), 7)
    assert wire.host.which(pool.service, [client]) == [family.lan(11)]
    for _ in range(2):
        assert set(pool.send()) == {11}
        age_flows(wire.host, 40)
    assert set(pool.send()) == {11} and set(pool.send(ports=NEW_PORTS)) == {12}
    assert wire.host.which(pool.service, [client]) == [family.lan(12)]


def test_a_stray_syn_moves_no_connection_and_a_repeated_one_keeps_its_backend(wire, family):
    pool = on_change(wire, family)
    pool.establish()
    pool.replace()
    assert set(pool.send("S", 5_000_000)) == {12} and set(pool.send()) == {11}
    pool.change("up", [11])
    pool.change("drain", [12])
    assert set(pool.send("S", 5_000_000)) == {12}
    assert set(pool.send(seq=5_000_001) + pool.send(seq=7_000_000)) == {12}
    assert len(wire.host.flows()) == len(PORTS)


def test_an_error_follows_an_old_flow_and_records_nothing(wire, family):
    pool = on_change(wire, family)
    pool.replace()
    reply = ip(family, family.vip, family.client()) / transport("tcp", 80, PORTS[0])
    error = ICMP(type=3, code=1) if family is V4 else ICMPv6DestUnreach()
    assert wire.send(frame(ip(family, family.client(1)) / error / reply)).one.dst == mac(11)
    assert wire.host.flows() == []


@pytest.mark.parametrize("flags", [b"\x02", b"\x10", b"\x04"], ids=["syn", "ack", "rst"])
def test_a_flood_postpones_a_change_and_breaks_nothing(bare_wire, hook, family, flags):
    host = bare_wire.host
    host.attach(f"eth0 --hook {hook} --max-flows 128")
    pool = on_change(bare_wire, family, options="--tcp-idle 100s")
    tracked = Pool(bare_wire, family, port=81)
    pool.establish()
    pool.replace()
    # In so small a table, 40 handshakes at once may pass for a flood.
    for first in range(0, len(NEW_PORTS), 4):
        assert set(pool.establish(NEW_PORTS[first:first + 4])) == {12}
    late = range(3000, 3040)
    for _ in range(3):
        send_flood(bare_wire, family, flags)
        assert set(pool.send("S", 0, late) + pool.send(ports=late)) == {11}
        assert set(pool.send()) == {11} and set(pool.send(ports=NEW_PORTS)) == {12}
        age_flows(host, 90)
    assert host.counters()["postponed"] > 2000
    tracked.establish()
    tracked.replace()
    assert set(tracked.send()) == {11}
    age_flows(host, 5)
    assert set(pool.send() + pool.send(ports=late)) == {11}


def test_with_no_room_a_connection_outlasts_changes_after_a_failure(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 16")
    pool = on_change(bare_wire, V4)
    pool.change("add", [12, 13])
    age_flows(bare_wire.host, 1000)
    pool.change("down", [11])
    send_flood(bare_wire, V4, b"\x10", 256)
    before = pool.establish()
    for backend in (14, 15, 16):
        pool.change("add", [backend])
        assert pool.send() == before


def test_doctor_names_a_full_table(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 16")
    pool = on_change(bare_wire, V4)
    pool.replace()
    with pool.kept_busy(PORTS):
        done = bare_wire.host.pchlb("doctor", check=False)
    assert done.returncode == 1 and f"{pool.service} has been held back" in done.stdout
    assert "pchlb upgrade --max-flows 32" in done.stdout


def test_closed_entries_give_way(bare_wire, hook):
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 16")
    pool = on_change(bare_wire, V4)
    pool.replace()
    assert [pool.establish([port]) for port in PORTS[:17]] == [[12]] * 16 + [[11]]
    pool.send("FA", ports=PORTS[:16])
    age_flows(bare_wire.host, 3)
    assert [pool.establish([port]) for port in NEW_PORTS[:16]] == [[12]] * 16


@pytest.mark.parametrize("first, second", [("track", "on-change"), ("on-change", "track")])
def test_a_switch_keeps_flows_handshakes_and_silent_connections(wire, family, first, second):
    pool = Pool(wire, family, options=f"--flows {first}")
    pool.establish()
    pool.replace()
    pool.send()
    age_flows(wire.host, 800)
    pool.send()
    age_flows(wire.host, 800)
    pool.establish(NEW_PORTS)
    halves = range(3000, 3040)
    pool.send("S", 0, halves)
    wire.host.pchlb(f"service set {pool.service} --flows {second}")
    pool.change("add", [13])
    pool.change("drain", [12])
    wire.host.pchlb("upgrade --max-flows 4096")
    for _ in range(3):
        assert set(pool.send()) == {11}
        assert set(pool.send(ports=NEW_PORTS) + pool.send(ports=halves)) == {12}
        assert len(wire.host.flows()) == 120
        age_flows(wire.host, 800)
    assert set(pool.establish(range(4000, 4040))) == {13}


def test_after_a_switch_to_track_a_flood_loses_no_handshake(bare_wire):
    bare_wire.host.attach("eth0 --hook tc")
    pool = on_change(bare_wire, V4)
    pool.replace()
    bare_wire.host.pchlb(f"service set {pool.service} --flows track")
    assert set(pool.send("S", 0)) == {12}
    with words_of(maps_of(bare_wire.host)["pchlb_syns"]) as handshakes:
        handshakes[:] = 0  # as after a flood of millions
    assert set(pool.send()) == {12}


@pytest.mark.parametrize("first, second", [("track", "on-change"), ("on-change", "track")])
def test_a_switch_needs_no_room(bare_wire, first, second):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, V4, options=f"--flows {first}")
    pool.replace()
    before = pool.establish()
    pool.change("up", [11])
    pool.change("drain", [12])
    host.pchlb(f"service set {pool.service} --flows {second}")
    for _ in range(4):
        assert pool.send() == before and 12 in before
        age_flows(host, 400)


def test_a_half_closed_connection_gives_way_only_in_a_full_bucket(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 2048")
    pool = on_change(bare_wire, V4)
    pool.replace()
    pool.establish()
    pool.send("FA")
    age_flows(bare_wire.host, 200)
    pool.establish(range(10000, 10200))
    assert set(pool.send()) == {12}


@pytest.mark.parametrize("first, then", [("track", "on-change"), ("on-change", "track")])
def test_a_stray_syn_and_rst_move_no_connection_after_a_switch(wire, first, then):
    pool = Pool(wire, V4, options=f"--flows {first}")
    pool.establish()
    pool.replace()
    assert set(pool.send()) == {11} and set(pool.send("S", 1 << 30)) == {12}
    wire.host.pchlb(f"service set {pool.service} --flows {then}")
    assert set(pool.send("R", 77)) == {12}
    assert set(pool.send()) == {11}


def test_a_resize_loses_neither_opening_nor_half_closed_connections(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 65536")
    pool = on_change(bare_wire, V4)
    pool.replace()
    pool.establish()
    pool.send("FA")
    age_flows(host, 200)
    opened, ports = {}, iter(range(10000, 20000))
    upgrade = host.start(f"{PCHLB} upgrade --max-flows 131072")
    while upgrade.poll() is None and len(opened) < 3000:
        port = next(ports)
        [opened[port]] = pool.send("S", 0, [port])
        recent = list(opened)[-50:]
        assert pool.send(ports=recent) == [opened[port] for port in recent]
    assert upgrade.wait() == 0 and pool.send(ports=opened) == list(opened.values())
    assert set(pool.send()) == {12}


@pytest.mark.parametrize("source", ["save", "resolve"])
def test_a_fresh_node_gets_the_base_from_a_resolved_file(stack, wire, family, source, tmp_path):
    pool = on_change(wire, family)
    pool.change("add", [12, 13, 14], "--shed 30")
    pool.change("del", [12])
    age_flows(wire.host, 1000)
    before = pool.establish()
    (tmp_path / "old").write_text(wire.host.pchlb("save").stdout)
    pool.change("add", [15, 16])
    pool.change("del", [13])
    wire.host.pchlb(f"service set {pool.service} --seed 9")
    text = wire.host.pchlb("save").stdout
    if source == "resolve":
        bare = json.loads(wire.host.pchlb("save --json").stdout)
        del bare["services"][0]["past"]
        text = wire.host.pchlb(f"resolve - --from {tmp_path}/old", input=json.dumps(bare)).stdout
    assert wire.host.pchlb("resolve -", input=text).stdout == text
    pool.wire = Wire(stack)
    pool.wire.host.pchlb("apply -", input=text)
    assert all(new == old or old == 13 for old, new in zip(before, pool.send()))
    assert {15, 16} <= set(pool.establish(NEW_PORTS))


@pytest.mark.slow
@on_x86
@pytest.mark.parametrize("command", ["backend add {} 10.0.0.14",
                                     "service set {} --flows track --seed 1"])
def test_a_command_that_is_killed_at_any_write_moves_no_flow(bare_wire, command):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-services 1 --max-backends 8 --max-flows 1024")
    pool = on_change(bare_wire, V4)
    pool.change("add", [12, 13])
    age_flows(host, 1000)
    saved, before = host.pchlb("save").stdout, pool.establish()
    for write in kills(host, command.format(pool.service), "memory"):
        assert pool.send() == before, write
        host.pchlb("apply -", input=saved)
    assert pool.send() == before and write > 2


def test_trace_says_what_kept_a_flow(wire, tmp_path):
    pool = on_change(wire, V4)
    pool.replace()
    trace = Trace(wire.host, tmp_path)
    pool.send(ports=[1])
    pool.send(ports=[1])
    pool.send("S", ports=[2])
    eventually(lambda: len(trace.events()) == 3)
    first, second, third = (event["kept_by"] for event in trace.events())
    # XDP may have recorded the flow before it punted the packet.
    assert first in ("base", "entry") and (second, third) == ("entry", None)


@pytest.mark.parametrize("flows", ["on-change", "second-chance"])
def test_a_drain_waits_for_old_flows_alone(bare_wire, family, flows):
    host = bare_wire.host
    host.attach("eth0 --hook tc")
    pool = Pool(bare_wire, family, mode="gue", options=f"--flows {flows} --tcp-idle 4s")
    pool.establish()
    pool.change("add", [12])
    drain = f"backend drain {pool.service} {family.lan(11)} --wait"
    waiting = host.start(f"{PCHLB} {drain}", stdout=subprocess.PIPE, text=True)
    assert waiting.stdout.readline() == "0 flows left, and perhaps some that have been silent\n"
    pool.send("S", 0, NEW_PORTS)
    lines = iter(lambda: waiting.stdout.readline(), "")
    with pool.kept_busy([PORTS[0], PORTS[1], *NEW_PORTS[:10]]):
        assert "2 flows left\n" in lines
    with pool.kept_busy(NEW_PORTS[:10]):
        pool.send("FA", ports=PORTS[:2])
        assert list(lines)[-1] == "0 flows left\n" and waiting.wait() == 0


def test_a_second_drain_is_not_misled_by_the_first(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook tc")
    pool = Pool(bare_wire, V4, mode="gue", options="--flows second-chance")
    pool.change("add", [12])
    moved = [port for port in PORTS if host.which(pool.service, [V4.join(V4.client(), port)])
             == [V4.lan(12)]]
    with pool.kept_busy(moved):
        for backend in (12, 11):
            done = host.pchlb(f"backend drain {pool.service} {V4.lan(backend)} --wait --timeout 2s",
                              check=False)
            assert f"with {len(moved)} flows left" in done.stderr
            pool.change("up", [backend])


def test_two_drains_at_once_both_wait_for_silent_flows(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook tc")
    pool = Pool(bare_wire, V4, mode="gue", options="--flows second-chance")
    pool.change("add", [12, 13])
    drain = f"{PCHLB} backend drain {pool.service} {V4.lan(11)} --wait"
    first = host.start(drain, stdout=subprocess.PIPE, text=True)
    assert first.stdout.readline().startswith("0 flows left")
    pool.send()
    second = host.start(drain, stdout=subprocess.PIPE, text=True)
    assert second.stdout.readline().startswith(f"{len(PORTS)} flows left")


@pytest.mark.parametrize("flows", ["track", "on-change", "second-chance"])
def test_a_drain_can_end_after_a_quiet_time(bare_wire, flows):
    host = bare_wire.host
    host.attach("eth0 --hook tc")
    pool = Pool(bare_wire, V4, mode="gue", options=f"--flows {flows}")
    pool.establish()
    pool.change("add", [12])
    drain = f"backend drain {pool.service} {V4.lan(11)} --wait"
    with pool.kept_busy(PORTS[:1]):
        done = host.pchlb(f"{drain} --quiet 2s --timeout 3s", check=False)
    assert "the time is up" in done.stderr
    left = f"{len(PORTS)} idle connections stay" if flows == "track" else "1 idle connection stays"
    assert host.pchlb(f"{drain} --quiet 300ms").stdout.endswith(f"for 300ms, so {left} open\n")
