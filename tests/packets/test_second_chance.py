# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The hops that the balancer lists, and what the agent does with them."""
import socket

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether

from rig.family import V4
from rig.netns import eventually
from rig.wire import BACKENDS, ROUTER, SELF, Wire, forwarded, frame, ip, mac, transport


def with_hops(outer, packet, hops, index=0, count=None, sport=50000):
    """glb-director's layout, and for IPv6 the same with type 1."""
    addresses = b"".join(socket.inet_pton(outer.af, hop) for hop in hops)
    private = bytes([0, outer is not V4, index, len(hops) if count is None else count]) + addresses
    header = bytes([len(private) // 4, 4 if packet.version == 4 else 41, 0, 0])
    return UDP(sport=sport, dport=6080, chksum=0) / (header + private + bytes(packet))


def test_the_balancer_lists_former_owners(wire, family, outer, proto):
    service = family.service(80, proto)
    wire.host.add_service(service, "--mode gue --flows second-chance", [outer.lan(11)])

    def check(backend, hops, flags="A"):
        sent = ip(family) / transport(proto, **{"flags": flags} if proto == "tcp" else {})
        got = wire.send(frame(sent)).one
        hops = hops + [backend] if hops and proto == "udp" else hops
        fields = {"id": 0} if outer is V4 else {"fl": got.fl}
        assert bytes(got.payload) == bytes(
            ip(outer, outer.lan(SELF), outer.lan(backend), **fields)
            / with_hops(outer, forwarded(sent), [outer.lan(n) for n in hops], sport=got.sport))

    def change(command, n):
        wire.host.pchlb(f"backend {command} {service} {outer.lan(n)}")

    check(11, [])
    change("drain", 11)
    change("add", 12)
    check(12, [11])
    if proto == "tcp":
        check(12, [], "S")
    change("down", 11)
    check(12, [11] if proto == "tcp" else [])
    change("del", 11)
    check(12, [])


def test_former_owners_are_forgotten_with_no_daemon(wire):
    wire.host.add_service(V4.service(), "--mode gue --flows second-chance --remember 3s",
                          [V4.lan(11), V4.lan(12)])
    frames = [bytes(frame(ip(V4) / transport("tcp", port, flags="A"))) for port in range(1, 41)]
    wire.host.pchlb(f"backend drain {V4.service()} {V4.lan(11)}")
    assert {data[49] for data in wire.flood(frames)} == {0, 1}
    eventually(lambda: {data[49] for data in wire.flood(frames)} == {0})


def test_a_resolved_file_gives_a_fresh_node_the_same_hops(stack, wire, outer, tmp_path):
    service = V4.service()
    frames = [frame(ip(V4) / transport("tcp", port, flags="A")) for port in range(1, 301)]
    wire.host.add_service(service, "--mode gue --flows second-chance", map(outer.lan, BACKENDS[:4]))
    wire.host.pchlb(["backend", "add", service, *map(outer.lan, BACKENDS[4:])])
    (tmp_path / "old").write_text(wire.host.pchlb("save").stdout)
    wire.host.pchlb(f"backend set {service} {outer.lan(12)} --weight 0")
    wanted = wire.host.json("save")
    wanted["services"][0].pop("marks")
    resolved = wire.host.pchlb(f"resolve - --from {tmp_path}/old", input=str(wanted)).stdout
    out = sorted(wire.flood(frames))
    assert len({len(data) for data in out}) > 2
    for text in (wire.host.pchlb("save").stdout, resolved):
        fresh = Wire(stack)
        fresh.host.pchlb("apply -", input=text)
        assert sorted(fresh.flood(frames)) == out
        assert fresh.host.pchlb("apply -", input=text).stdout == "no change\n"


@pytest.fixture
def agent(bare_wire, family, outer):
    bare_wire.host.pchlb(f"agent attach eth0 --vip {family.vip} --from {outer.cidr(outer.lan(0))}")
    return bare_wire


def arriving(outer, *args, **fields):
    return frame(ip(outer, outer.lan(ROUTER), outer.lan(SELF)) / with_hops(outer, *args, **fields))


def test_the_agent_passes_on_what_is_not_its_own(agent, family, outer):
    ack, hops = ip(family) / transport("tcp", flags="A"), [outer.lan(11), outer.lan(12)]
    for index in (0, 1):
        wanted = (Ether(src=mac(SELF), dst=mac(11 + index))
                  / ip(outer, outer.lan(SELF), hops[index])
                  / with_hops(outer, ack, hops, index + 1))
        assert bytes(agent.send(arriving(outer, ack, hops, index)).one) == bytes(wanted)
    for kept, index in ((ack, 2), (ack, 255), (ip(family) / transport("tcp", flags="S"), 0)):
        assert agent.send(arriving(outer, kept, hops, index)).passed == [bytes(frame(kept))]


def test_the_agent_forwards_only_to_its_prefixes(agent, family, outer):
    ack = ip(family) / transport("tcp", flags="A")
    assert not agent.send(arriving(outer, ack, [outer.far(11)]),
                          arriving(outer, ack, [outer.lan(11)], index=1, count=3))
    assert agent.host.drops("agent status") == {"bad-hop": 2}
