# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A million damaged frames each through the balancer, at XDP and at tc, and through the agent.

BPF_PROG_TEST_RUN hands them to the attached programs, so that each verdict is known. Fewer go
over a real link, where the counters and the trace must agree with the frames that come out.
"""
import collections
import contextlib
import random
import re

import pytest
from scapy.layers.l2 import Dot1Q

from rig import frames, libbpf
from rig.family import FAMILIES, V4, V6
from rig.maps import tc_program
from rig.mutants import client_packets, mutants, packed
from rig.netns import EFFORT, eventually
from rig.trace import Trace
from rig.wire import BACKENDS, SELF, frame, gue, ip, is_chatter, transport

pytestmark = pytest.mark.slow

COUNT = 1_000_000 * EFFORT
XDP_VERDICTS = {1: "drop", 2: "pass", 3: "send", 4: "send"}
TC_VERDICTS = {2**32 - 1: "pass", 2: "drop", 4: "split", 7: "send"}
VIPS = {packed(family.vip) for family in FAMILIES}
LINK_HEADERS = {bytes(frame(ip(family)))[:14] for family in FAMILIES}
NOT_FOR_SERVICES = {(1, 8), (58, 128), *((58, kind) for kind in range(133, 138))}
POOL = {packed(family.lan(n)) for family in FAMILIES for n in BACKENDS}


@contextlib.contextmanager
def showing(data):
    try:
        yield
    except (AssertionError, IndexError) as error:
        raise AssertionError(data.hex()) from error


def check_sent(data, out):
    """Returns what kind of frame the balancer made of data."""
    if is_chatter(out):
        return "solicitation"
    version, rest = frames.network(out)
    before, after = frames.read(*frames.network(data)), frames.read(version, rest)
    onward = frames.forwarded(before) if out[5] in BACKENDS else None
    if after.data == onward:
        assert out[5] in BACKENDS
        return "dsr"
    if after.src in VIPS and after.dst == before.src and after.dst not in POOL:
        assert after.proto == frames.TCP or not frames.transport_residue(after) or (
            frames.transport_residue(before))
        return "answer"
    assert after.dst in POOL and len(after.data) <= 1500
    if len(after.data) == len(before.data):
        assert before.is_fragment or before.proto != frames.TCP or (
            frames.transport_residue(after) == frames.transport_residue(before))
        return "nat"
    assert frames.tunnelled(after.proto, after.data[after.l4:]) == (before.version, onward)
    return "gue" if after.proto == frames.UDP else "ipip"


def add_services(host, options):
    for family in FAMILIES:
        for proto in ("tcp", "udp"):
            for port, (flags, outer) in options.items():
                service, pool = family.service(port, proto), list(map((outer or family).lan,
                                                                      BACKENDS))
                host.add_service(service, flags, pool[:4] * (port != 85))
                if "second-chance" in flags:
                    host.pchlb(["backend", "add", service, *pool[4:]])


def test_the_balancer(stack, bare_wire, record_property):
    host, rng, seen = bare_wire.host, random.Random(1), collections.Counter()
    host.pchlb("attach eth0 --hook xdp")
    host.pchlb("attach eth1 --hook tc")
    add_services(host, {80: ("--mode ipip", V4), 81: ("--mode gue --flows second-chance", V6),
                        82: ("--mode dsr --flows stateless", None), 85: ("--mode dsr", None),
                        83: ("--mode ipip --flows stateless --hash source", V6)})
    packets = [packet for family in FAMILIES for packet in (
        *client_packets(family, range(80, 86)), *client_packets(family, [80], family.far(99)))]
    seeds = [(bytes(frame(packet)), [14] * (packet.version == 4)) for packet in packets] + [
        (bytes(frame(Dot1Q(vlan=7) / packet)), [18] * (packet.version == 4))
        for packet in packets[::7]]

    for nat in (False, True):
        if nat:
            add_services(host, {84: ("--mode fullnat", None)})
        link = host.link("eth0")
        hooks = [(libbpf.Runner(stack, link["xdp"]["prog"]["id"], link["ifindex"], xdp=True),
                  XDP_VERDICTS),
                 (libbpf.Runner(stack, tc_program(host, "eth1"), link["ifindex"]), TC_VERDICTS)]
        with host.entered():
            for data in mutants(seeds, COUNT // 2, rng):
                ours = frames.destination(*frames.network(data)) in VIPS
                with showing(data):
                    for runner, verdicts in hooks:
                        code, out = runner.run(data)
                        verdict = verdicts[code]
                        assert out == data if verdict == "pass" else ours
                        seen[check_sent(data, out) if verdict == "send" else
                             verdict if ours else "foreign"] += 1
    record_property("mutants at the balancer's two hooks", dict(seen))
    assert all(seen[kind] > COUNT / 1000 for kind in (
        "foreign", "drop", "dsr", "ipip", "gue", "nat", "answer")), seen
    assert not {"internal", "no-room"} & set(host.drops())


def is_for_a_service(data):
    """It has our link header and goes to a VIP, and is no ping and no neighbour discovery."""
    version, rest = frames.network(data)
    if data[:14] not in LINK_HEADERS or frames.destination(version, rest) not in VIPS:
        return False
    with contextlib.suppress(AssertionError, IndexError):
        packet = frames.read(version, rest)
        return packet.offset or (packet.proto, packet.data[packet.l4]) not in NOT_FOR_SERVICES
    return True


def backend_number(address):
    return int(re.split("[.:]", address)[-1])


def counted(host):
    """The packets by their fate, which is a backend's number or a drop reason."""
    fates = collections.Counter(host.drops())
    for service in host.json("stats")["services"]:
        for backend in service["backends"]:
            fates[backend_number(backend["address"])] += backend["packets"]
    return +fates


def traced(trace):
    return collections.Counter(event["reason"] or backend_number(event["backend"])
                               for event in trace.events())


def test_every_packet_is_counted_once(wire, tmp_path):
    host, rng = wire.host, random.Random(2)
    add_services(host, {80: ("--mode ipip", V4), 81: ("--mode gue --flows second-chance", V6),
                        82: ("--mode dsr --flows stateless", None), 84: ("--mode fullnat", None),
                        85: ("--mode dsr", None)})
    seeds = [(bytes(frame(packet)), [14] * (family is V4))
             for family in FAMILIES for packet in client_packets(family, range(80, 86))]

    def send_some():
        """Sends no more than the trace's ring holds, and checks the counters against the wire."""
        batch = [data for data in mutants(seeds, 1000, rng)
                 if len(data) <= 1514 and is_for_a_service(data)]
        before, splits = counted(host), host.counters().get("split", 0)
        outcomes = [wire.send(*batch[start:start + 64]) for start in range(0, len(batch), 64)]
        fates = counted(host) - before
        assert collections.Counter(data[5] for outcome in outcomes for data in outcome.lan
                                   if data[5] in BACKENDS) == {
            fate: n for fate, n in fates.items() if fate in BACKENDS}
        assert not any(outcome.passed or outcome.far for outcome in outcomes)
        # A packet that is cut in two is counted as its two parts.
        assert sum(fates.values()) == len(batch) + host.counters().get("split", 0) - splits
        return fates

    # A packet that is traced takes the slow path, so these rounds are the fast path's.
    for _ in range(10 * EFFORT):
        send_some()
    trace, fates = Trace(host, tmp_path), collections.Counter()
    for _ in range(5):
        fates += send_some()
        eventually(lambda: len(trace.events()) >= sum(fates.values()))
    trace.stop()
    assert traced(trace) == fates
    assert {*BACKENDS, "malformed", "truncated", "no-service", "no-backend", "too-big"} <= {*fates}


def with_hops(outer, inner):
    hops = b"".join(packed(outer.lan(n)) for n in (11, 12))
    return transport("udp", 50000, 6080, chksum=0) / (
        bytes([1 + len(hops) // 4, 4 if inner.version == 4 else 41, 0, 0, 0, outer is V6, 0, 2])
        + hops + bytes(inner))


def without_ecn(packet):
    data = bytearray(packet.data)
    data[1] &= 0xfc if packet.version == 4 else 0xcf
    return data[:10] + data[12:] if packet.version == 4 else data


def check_agent(data, verdict, out, allowed):
    version, rest = frames.network(data)
    if verdict == "pass" and out == data:
        return "untouched"
    proto, l4 = (rest[9], 4 * (rest[0] & 15)) if version == 4 else (rest[6], 40)
    inner_version, inner = frames.tunnelled(proto, rest[l4:])
    assert frames.destination(inner_version, inner) in VIPS
    if verdict == "drop":
        return "drop"
    assert allowed(rest[12:16] if version == 4 else rest[8:24])
    out_version, out = frames.network(out)
    if verdict == "send":
        after = frames.read(out_version, out)
        assert allowed(after.dst) and out.endswith(inner)
        return "passed on"
    assert out_version == inner_version and len(out) == len(inner)
    assert without_ecn(frames.read_header(out_version, out)) == without_ecn(
        frames.read_header(inner_version, inner))
    return "unwrapped"


def test_the_agent(stack, bare_wire, record_property):
    host, seen = bare_wire.host, collections.Counter()
    prefixes = [family.cidr(family.lan(0)) for family in FAMILIES]
    host.pchlb(["agent", "attach", "eth0", "--vip", V4.vip, V6.vip, "--from", *prefixes])
    starts = tuple(packed(family.lan(0))[:family.bits // 8] for family in FAMILIES)
    seeds = []
    for outer in FAMILIES:
        for family in FAMILIES:
            for inner in (*client_packets(family, [80]), ip(family, dst=family.far(99))):
                for wrapped in (inner, gue(inner), with_hops(outer, inner),
                                transport("udp", 50000, 6080, chksum=0) / inner):
                    data = bytes(frame(ip(outer, outer.lan(1), outer.lan(SELF)) / wrapped))
                    seeds.append((data, [14] * (outer is V4)
                                  + [len(data) - len(inner)] * (family is V4)))
    runner = libbpf.Runner(stack, tc_program(host, "eth0"), host.link("eth0")["ifindex"])
    with host.entered():
        for data in mutants(seeds, COUNT, random.Random(1)):
            with showing(data):
                code, out = runner.run(data)
                seen[check_agent(data, TC_VERDICTS[code], out,
                                 lambda address: address.startswith(starts))] += 1
    record_property("mutants at the agent", dict(seen))
    assert len(seen) == 4 and min(seen.values()) > COUNT / 100, seen
