# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What leaves the balancer, byte for byte, against packets that Scapy builds."""
import ipaddress

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6EchoRequest
from scapy.layers.l2 import Ether

from rig.family import V4, V6
from rig.wire import BACKENDS, ROUTER, SELF, forwarded, frame, gue, ip, mac, transport


def packet(family, proto="tcp", sport=40000, dport=80, **fields):
    return ip(family, **fields) / transport(proto, sport, dport) / b"some payload"


def test_dsr_changes_only_the_mac_addresses_and_the_ttl(wire, family, proto):
    wire.host.add_service(family.service(80, proto), "--mode dsr", [family.lan(11)])
    sent = packet(family, proto)
    assert bytes(wire.send(frame(sent)).one) == bytes(
        Ether(src=mac(SELF), dst=mac(11)) / forwarded(sent))


def test_ipip_wraps_the_packet(wire, family, outer, proto):
    wire.host.add_service(family.service(80, proto), "--mode ipip", [outer.lan(11)])
    sent = packet(family, proto)
    got = wire.send(frame(sent)).one
    fields = {"id": 0} if outer is V4 else {"fl": got.fl}
    tunnel = ip(outer, outer.lan(SELF), outer.lan(11), **fields)
    assert bytes(got) == bytes(Ether(src=mac(SELF), dst=mac(11)) / tunnel / forwarded(sent))


def test_gue_wraps_the_packet(wire, family, outer, proto):
    wire.host.add_service(family.service(80, proto), "--mode gue --gue-port 5555", [outer.lan(11)])
    sent = packet(family, proto)
    got = wire.send(frame(sent)).one
    fields = {"id": 0} if outer is V4 else {"fl": got.fl}
    tunnel = ip(outer, outer.lan(SELF), outer.lan(11), **fields) / gue(
        forwarded(sent), got.sport, 5555)
    assert bytes(got) == bytes(Ether(src=mac(SELF), dst=mac(11)) / tunnel)


@pytest.mark.parametrize("mode", ["ipip", "gue"])
def test_tunnels_copy_dscp_and_ecn(wire, family, outer, mode):
    wire.host.add_service(family.service(), f"--mode {mode}", [outer.lan(11)])
    for tos in (0xb8, 0x01, 0x2a, 0xff):
        got = wire.send(frame(packet(family, tos=tos))).one.payload
        assert (got.tos if outer is V4 else got.tc) == tos


@pytest.mark.parametrize("mode, tunnel", [("gue", V4), ("gue", V6), ("ipip", V6)], ids=str)
def test_outer_headers_vary_between_flows_and_never_within_one(wire, mode, tunnel):
    wire.host.add_service(V4.service(), f"--mode {mode}", map(tunnel.lan, BACKENDS))
    frames = [bytes(frame(ip(V4) / transport("tcp", port, flags=flags)))
              for flags in ("S", "A") for port in range(1000, 2000)]
    field = slice(15, 18) if mode == "ipip" else slice(14 + tunnel.header, 16 + tunnel.header)
    seen = {(data[-20:-18], data[field]) for data in wire.flood(frames)}
    assert len(seen) == 1000 and len({entropy for _, entropy in seen}) > 950


def test_a_backend_behind_a_router(wire, family):
    wire.host.add_service(family.service(), "--mode ipip", [family.client(77)])
    got = wire.send(frame(packet(family))).one
    assert (got.dst, got.payload.dst) == (mac(ROUTER), family.client(77))

    warning = wire.host.pchlb(f"service set {family.service()} --mode dsr").stderr
    assert "behind the router" in warning
    wire.host.add_service(family.service(81), "--mode dsr", [family.client(77)])
    assert not wire.send(frame(packet(family, dport=81)))
    assert wire.host.drops() == {"not-on-link": 1}


def test_out_of_another_interface(wire, hook, family):
    wire.host.add_service(family.service(), "--mode ipip", [family.far(12)])
    for _ in ("before eth1 has the balancer too", "and after"):
        outcome = wire.send(frame(packet(family)))
        assert (outcome.lan, outcome.passed) == ([], [])
        [got] = map(Ether, outcome.far)
        assert (got.src, got.dst, got.payload.src) == (mac(SELF, 1), mac(12, 1), family.far(SELF))
        assert bytes(got.payload.payload) == bytes(forwarded(packet(family)))
        wire.host.attach(f"eth1 --hook {hook}")


def test_native_xdp_redirects_by_itself(bare_wire, family):
    bare_wire.host.attach("eth0 eth1 --hook xdp")
    bare_wire.host.add_service(family.service(), "--mode dsr", [family.far(12)])
    assert len(bare_wire.send(frame(packet(family))).far) == 1
    assert bare_wire.host.counters() == {}


def test_no_route(wire, family):
    wire.host.ip(f"route add unreachable {family.lan(11)}")
    wire.host.pchlb(f"service add {family.service()} --mode ipip")
    assert "no route" in wire.host.pchlb(f"backend add {family.service()} {family.lan(11)}").stderr
    assert not wire.send(frame(packet(family)))
    assert wire.host.drops() == {"no-route": 1}
    wire.host.ip(f"route del unreachable {family.lan(11)}")
    assert wire.send(frame(packet(family))).one.payload.src == family.lan(SELF)


def test_the_narrowest_service_wins(wire, family):
    for n, ports in zip(BACKENDS, ("any", "8000-8100", "8050-8060", "8055")):
        wire.host.add_service(family.service(ports), "--mode dsr", [family.lan(n)])
    wanted = {1: 11, 7999: 11, 8000: 12, 8049: 12, 8050: 13, 8055: 14, 8060: 13, 8100: 12,
              8101: 11, 65535: 11}
    for port, n in wanted.items():
        assert wire.send(frame(packet(family, dport=port))).one.dst == mac(n)
        client = family.join(family.client(), 40000)
        assert wire.host.which(family.service(port), [client]) == [family.lan(n)]


def test_hash_keys_and_the_seed(wire, family):
    service = family.service("any")
    wire.host.add_service(service, "--mode dsr --flows stateless", map(family.lan, BACKENDS))

    def backends(options, packets):
        wire.host.pchlb(f"service set {service} {options}")
        return [data[5] for data in wire.flood([frame(sent) for sent in packets])]

    ports = [packet(family, sport=1000 + i, dport=1 + i) for i in range(100)]
    clients = [packet(family, src=family.client(i)) for i in range(1, 101)]
    assert set(backends("--hash 5-tuple", ports)) == set(BACKENDS)
    for kind in ("3-tuple", "source"):
        assert len(set(backends(f"--hash {kind}", ports))) == 1
        assert set(backends(f"--hash {kind}", clients)) == set(BACKENDS)
    assert backends("--seed 1", clients) != backends("--seed 2", clients)


def test_a_source_prefix_spreads_flows(wire, outer):
    prefix = ipaddress.ip_network("172.16.0.0/20" if outer is V4 else "fd00:ffff::/64")
    wire.host.add_service(V4.service(), f"--mode ipip --tunnel-source {prefix}", [outer.lan(11)])
    frames = [bytes(frame(packet(V4, sport=port))) for port in range(1000, 1200)]
    # They are compared by port, since a packet that goes through the assistant may be overtaken.
    first, again = ({got.sport: got.payload.src for got in map(Ether, wire.flood(frames))}
                    for _ in range(2))
    assert len(first) == len(frames) and first == again
    assert len(set(first.values())) > 180
    assert all(ipaddress.ip_address(source) in prefix for source in first.values())


def test_counters(wire, family):
    service = family.service()
    wire.host.add_service(service, "--mode ipip", [family.lan(11), family.lan(12)])
    out = wire.flood([frame(packet(family, sport=port)) for port in range(1000, 1100)])
    size = len(packet(family))
    [stats] = wire.host.json("stats")["services"]
    [status] = wire.host.json("status")["services"]
    assert (stats["packets"], stats["bytes"]) == (100, 100 * size)
    for n, backend, shown in zip(BACKENDS, stats["backends"], status["backends"]):
        count = sum(data[5] == n for data in out)
        assert (backend["packets"], backend["bytes"]) == (count, count * size)
        assert (shown["expected_share"], shown["measured_share"]) == (0.5, count / 100)

    wire.host.pchlb(f"backend del {service} {family.lan(11)}")
    wire.host.pchlb(f"backend add {service} {family.lan(11)}")
    [after] = wire.host.json("stats")["services"]
    assert after["packets"] == 100
    assert [backend["packets"] for backend in after["backends"]] == [0, count]


def test_backups_and_an_empty_pool(wire, family):
    service, sent = family.service(), frame(packet(family))
    wire.host.add_service(service, "--mode dsr --flows stateless --when-empty drop",
                          [family.lan(11)])
    wire.host.pchlb(f"backend add {service} {family.lan(12)} --backup")
    assert wire.send(sent).one.dst == mac(11)
    wire.host.pchlb(f"backend down {service} {family.lan(11)}")
    assert wire.send(sent).one.dst == mac(12)
    wire.host.pchlb(f"backend down {service} {family.lan(12)}")
    assert not wire.send(sent)
    wire.host.pchlb(f"service set {service} --when-empty any")
    assert wire.send(sent).one.dst == mac(11)
    counters = wire.host.counters()
    assert [counters[name] for name in ("backup", "no-backend", "when-empty-any")] == [1, 1, 1]


def test_other_traffic_passes_untouched(wire, family):
    wire.host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    other = family.client(99)
    frames = [bytes(frame(sent)) for sent in (
        packet(family, dst=other), packet(family, "udp", dst=other),
        ip(family, dst=other) / (ICMP() if family is V4 else ICMPv6EchoRequest()))]
    frames.append(frames[0][:-20])
    outcome = wire.send(*frames)
    assert (outcome.passed, outcome.lan, wire.host.counters()) == (frames, [], {})
