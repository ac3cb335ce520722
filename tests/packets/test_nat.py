# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The NAT modes, frame by frame. Clients are on the lan, and backends on the far link."""
import json
import socket
import subprocess

import pytest
from scapy.layers.inet import ICMP, fragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether

from rig.family import V4
from rig.clock import age_flows
from rig.netns import PCHLB, eventually
from rig.wire import ETH_P_ALL, ROUTER, SELF, drain, forwarded, frame, ip, mac, transport


class Nat:
    def __init__(self, wire, hook, family, mode, proto="tcp", limits="", options=""):
        self.wire, self.family, self.proto, self.mode = wire, family, proto, mode
        self.service, self.backend = family.service(80, proto), family.far(11)
        self.source = family.far(SELF) if mode == "fullnat" else family.client()
        wire.host.attach(f"eth0 eth1 --hook {hook} {limits or '--max-nat-flows 1000'}")
        wire.host.add_service(self.service, f"--mode {mode} {options}",
                              [family.join(self.backend, 8080)])

    def segment(self, sport, dport, flags, seq=None):
        """Unless told otherwise, it is next in sequence on a connection that has sent no data."""
        fields = {"flags": flags, "seq": int("S" not in flags) if seq is None else seq}
        return transport(self.proto, sport, dport, **fields if self.proto == "tcp" else {})

    def request(self, port=40000, flags="S", seq=None, **fields):
        """The source port that the backend sees, or None."""
        segment = self.segment(port, 80, flags, seq)
        out = self.wire.send(frame(ip(self.family, **fields) / segment)).far
        return Ether(out[0]).sport if out else None

    def from_backend(self, packet):
        self.wire.links[1].send(bytes(Ether(src=mac(11, 1), dst=mac(SELF, 1)) / packet))
        return self.wire.send()

    def reply(self, port, flags="SA"):
        out = self.from_backend(ip(self.family, self.backend, self.source)
                                / self.segment(8080, port, flags)).lan
        return Ether(out[0]).dport if out and Ether(out[0]).payload.src == self.family.vip else None

    def establish(self, port):
        seen = self.request(port)
        assert self.reply(seen) == port and self.request(port, "A") == seen
        return seen


@pytest.fixture(params=["nat", "fullnat"])
def mode(request):
    return request.param


def test_replies_are_counted_and_traced(bare_wire, hook, family, mode, proto):
    nat = Nat(bare_wire, hook, family, mode, proto)
    host, other = bare_wire.host, nat.establish(40001)
    seen, client = nat.establish(40000), family.join(family.client(), 40000)
    trace = host.start([PCHLB, "trace", nat.service, "--client", client, "--json", "--count", "2"],
                       stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    trace.stderr.readline()
    assert [nat.reply(port, "A") for port in (other, seen)] == [40001, 40000]
    nat.request(40000, "A")
    events = [json.loads(line) for line in trace.communicate(timeout=10)[0].splitlines()]
    assert [(each["reply"], each["client"], each["destination"], each["backend"], each["verdict"])
            for each in events] == [
        (reply, client, family.join(family.vip, 80), family.join(nat.backend, 8080), "forward")
        for reply in (True, False)]
    [service] = host.json("stats")["services"]
    size = family.header + (20 if proto == "tcp" else 8)
    for each in (service, *service["backends"]):
        assert (each["packets"], each["reply_packets"], each["reply_bytes"]) == (5, 4, 4 * size)


def test_both_directions(bare_wire, hook, family, mode, proto):
    nat = Nat(bare_wire, hook, family, mode, proto)
    [data] = bare_wire.send(frame(ip(family) / transport(proto) / b"odd")).far
    port = Ether(data).sport
    assert data == bytes(Ether(src=mac(SELF, 1), dst=mac(11, 1))
                         / forwarded(ip(family, nat.source, nat.backend))
                         / transport(proto, port, 8080) / b"odd")
    assert port == 40000 if mode == "nat" else port not in range(32768, 61000)
    got = nat.from_backend(ip(family, nat.backend, nat.source)
                           / transport(proto, 8080, port) / b"odd")
    assert got.lan == [bytes(Ether(src=mac(SELF), dst=mac(ROUTER))
                             / forwarded(ip(family, family.vip, family.client()))
                             / transport(proto, 80, 40000) / b"odd")]
    assert nat.reply(port + 1) is None


def test_errors_are_translated_both_ways(bare_wire, hook, family, mode, proto):
    nat = Nat(bare_wire, hook, family, mode, proto)
    port = nat.establish(40000)
    error = ICMP(type=3, code=4, nexthopmtu=1300) if family is V4 else ICMPv6PacketTooBig(mtu=1300)

    def about(src, dst, sport, dport):
        return error / bytes(ip(family, src, dst) / transport(proto, sport, dport) / b"payload")

    [data] = bare_wire.send(frame(ip(family, family.client(1))
                                  / about(family.vip, family.client(), 80, 40000))).far
    assert data[14:] == bytes(forwarded(ip(family, nat.source, nat.backend))
                              / about(nat.backend, nat.source, 8080, port))
    [data] = nat.from_backend(ip(family, family.far(1), nat.source)
                              / about(nat.source, nat.backend, port, 8080)).lan
    assert data[14:] == bytes(forwarded(ip(family, family.vip, family.client()))
                              / about(family.client(), family.vip, 40000, 80))


def test_fragments_are_translated_both_ways(bare_wire, hook, family, mode):
    nat, payload = Nat(bare_wire, hook, family, mode, "udp"), bytes(range(250)) * 16
    port = nat.request()

    def cut(src, dst, sport, dport):
        datagram = transport("udp", sport, dport) / payload
        if family is V4:
            return fragment(ip(V4, src, dst, flags=0) / datagram, 1200)
        return fragment6(ip(family, src, dst) / IPv6ExtHdrFragment(id=1) / datagram, 1280)

    out = bare_wire.send(*map(frame, cut(family.client(), family.vip, 40000, 80))).far
    assert sorted(data[14:] for data in out) == sorted(
        bytes(forwarded(part)) for part in cut(nat.source, nat.backend, port, 8080))
    out = [data for part in cut(nat.backend, nat.source, 8080, port)
           for data in nat.from_backend(part).lan]
    assert [data[14:] for data in out] == list(
        bytes(forwarded(part)) for part in cut(family.vip, family.client(), 80, 40000))


def test_one_client_port_to_two_vips_of_one_backend(bare_wire, hook, family):
    nat, other = Nat(bare_wire, hook, family, "nat"), family.vip + "0"
    bare_wire.host.add_service(family.join(other, 80), "--mode nat",
                               [family.join(nat.backend, 8080)])
    assert nat.establish(40000) == 40000
    assert nat.request(dst=other) not in (40000, None)
    assert nat.reply(40000, "A") == 40000


def test_a_capture_on_the_way_out_sees_every_packet(bare_wire, family):
    """bpf_redirect_peer() would be faster, but skips captures and qdiscs on this end of a veth."""
    nat = Nat(bare_wire, "tc", family, "fullnat")
    nat.establish(40000)
    capture = bare_wire.host.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    capture.bind(("eth1", ETH_P_ALL))
    out = bare_wire.send(*[frame(ip(family) / nat.segment(40000, 80, "A"))] * 5).far
    assert drain(capture) == out and len(out) == 5


def test_a_run_of_long_flows_is_no_full_table(bare_wire):
    nat = Nat(bare_wire, "tc", V4, "fullnat", limits="--max-nat-flows 400")
    for port in range(1, 151):
        nat.establish(port)
    bare_wire.flood([frame(ip(V4) / transport("tcp", port)) for port in range(1000, 1600)])
    assert bare_wire.host.drops() == {}


def test_a_full_table_harms_no_established_flow(bare_wire, hook, family):
    nat = Nat(bare_wire, hook, family, "fullnat", limits="--max-nat-flows 16")
    ports = {port: nat.establish(port) for port in range(1, 15)}
    assert None not in [nat.request(port) for port in range(1000, 1100)]
    ports |= {port: nat.establish(port) for port in (15, 16)}
    assert nat.request(17) is None and bare_wire.host.drops() == {"nat-full": 1}
    for port, seen in ports.items():
        assert (nat.request(port, "A"), nat.reply(seen, "A")) == (seen, port)


@pytest.mark.parametrize("flags, seq", [("FA", 1), ("R", 1), ("R", 12345)])
def test_closing_flows_give_way(bare_wire, flags, seq):
    nat = Nat(bare_wire, "tc", V4, "fullnat", limits="--max-nat-flows 8")
    ports = {port: nat.establish(port) for port in range(1, 9)}
    nat.request(8, flags, seq)
    age_flows(bare_wire.host, 3)
    ports[9] = nat.establish(9)
    del ports[8]
    assert nat.request(10) is None
    assert all(nat.reply(seen, "A") == port for port, seen in ports.items())


def test_a_flood_takes_no_half_closed_flow(bare_wire):
    nat = Nat(bare_wire, "tc", V4, "fullnat", limits="--max-nat-flows 16")
    ports = {port: nat.establish(port) for port in range(1, 9)}
    for port in ports:
        nat.request(port, *[("FA", 1), ("R", 12345)][port % 2])
    age_flows(bare_wire.host, 100)
    bare_wire.flood([frame(ip(V4) / transport("tcp", port)) for port in range(1000, 1300)])
    assert all(nat.reply(seen, "A") == port for port, seen in ports.items())


def test_expiry_follows_tcp(bare_wire):
    nat = Nat(bare_wire, "tc", V4, "fullnat")
    ports = {port: nat.establish(port) for port in (1, 2, 3, 4, 6, 7)}
    nat.request(2, "FA")
    nat.request(3, "FA")
    nat.reply(ports[3], "FA")
    nat.reply(ports[4], "R")
    nat.request(5)
    for port in (6, 7):
        nat.request(port, "R", seq=12345)
    nat.request(7, "A")
    nat.request(4, "A")
    flows = sorted(bare_wire.host.flows(), key=lambda flow: flow["client"])
    assert [(flow["state"], round(flow["expires_seconds"], -1)) for flow in flows] == [
        ("established", 900), ("closing", 900), ("closing", 120), ("closing", 10),
        ("half-open", 120), ("closing", 900), ("established", 900)]
    assert flows[0]["client"] == "198.19.0.2:1" and flows[0]["backend"] == "10.0.1.11:8080"


def test_an_idle_translation_is_gone_both_ways(bare_wire, hook):
    nat = Nat(bare_wire, hook, V4, "fullnat", "udp", options="--udp-idle 3s")
    port = nat.establish(40000)
    eventually(lambda: not bare_wire.host.flows())
    assert nat.reply(port) is None
