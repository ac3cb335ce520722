# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Options, extension headers, fragments and VLAN tags."""
import socket
import sys

import pytest
from scapy.layers.inet import IP, IPOption_NOP, IPOption_Router_Alert, defragment, fragment
from scapy.layers.inet6 import (IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop,
                                IPv6ExtHdrRouting, PadN, fragment6)
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from rig.family import V4, V6
from rig.wire import (BACKENDS, ETH_P_ALL, ROUTER, SELF, SOL_PACKET, forwarded, frame, ip, mac, tap,
                      transport)

DECORATED = {
    V4: [ip(V4, options=[IPOption_Router_Alert()]), ip(V4, options=[IPOption_NOP()] * 40)],
    V6: [ip(V6) / IPv6ExtHdrHopByHop(), ip(V6) / IPv6ExtHdrFragment(),
         ip(V6) / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(options=[PadN(optdata=bytes(250))])
         / IPv6ExtHdrRouting() / IPv6ExtHdrDestOpt()],
}


def test_options_do_not_change_the_backend(wire, family, proto):
    wire.host.add_service(family.service(80, proto), "--mode ipip", map(family.lan, BACKENDS))
    for port in range(1000, 1016):
        backend = wire.send(frame(ip(family) / transport(proto, port))).one.dst
        for network in DECORATED[family]:
            sent = network / transport(proto, port)
            got = wire.send(frame(sent)).one
            assert got.dst == backend and bytes(got).endswith(bytes(forwarded(sent)))


def test_bad_chains_are_counted(wire):
    wire.host.add_service(V6.service(), "--mode dsr", [V6.lan(11)])
    endless = ip(V6)
    for _ in range(9):
        endless /= IPv6ExtHdrDestOpt()
    assert not wire.send(frame(ip(V6) / IPv6ExtHdrDestOpt(len=9) / transport("tcp")),
                         frame(ip(V6, nh=60) / b"\6\0"), frame(endless / transport("tcp")))
    assert wire.host.drops() == {"header-chain": 3}


def fragments(family, port, size=1200):
    # The payload looks like the ports of another service wherever it is cut.
    datagram = transport("udp", port) / (b"\x00\x51" * 2000)
    if family is V4:
        return fragment(ip(V4, flags=0, id=port) / datagram, size)
    return fragment6(ip(V6) / IPv6ExtHdrFragment(id=port) / datagram, size)


def test_fragments_in_order_stay_together(wire, family):
    wire.host.add_service(family.service(80, "udp"), "--mode gue", map(family.lan, BACKENDS[1:]))
    wire.host.add_service(family.service(81, "udp"), "--mode gue", [family.lan(11)])
    for port in range(1000, 1016):
        whole = wire.send(frame(ip(family) / transport("udp", port))).one
        parts = fragments(family, port)
        out = wire.send(*map(frame, parts)).lan
        assert sorted(data[14 + family.header + 12:] for data in out) == sorted(
            bytes(forwarded(part)) for part in parts)
        assert {(Ether(data).dst, Ether(data).sport) for data in out} == {(whole.dst, whole.sport)}


def test_fragments_reversed(wire, family):
    service = family.service(80, "udp")
    wire.host.add_service(service, "--mode dsr", map(family.lan, BACKENDS))
    assert len(wire.send(*map(frame, fragments(family, 1000)[::-1])).lan) == 1
    assert wire.host.drops() == {"orphan-fragment": 3}
    for port, kind in enumerate(("3-tuple", "source"), 1001):
        wire.host.pchlb(f"service set {service} --hash {kind}")
        out = wire.send(*map(frame, fragments(family, port)[::-1])).lan
        assert len(out) == 4 and len({data[:6] for data in out}) == 1


def test_a_packet_without_df_is_split(wire, outer):
    wire.host.ip(f"route add {outer.lan(12)} dev eth0 mtu lock {600 if outer is V4 else 1280}")
    for port, n in ((80, 11), (81, 12)):
        wire.host.add_service(V4.service(port, "udp"), "--mode ipip", [outer.lan(n)])
        whole = ip(V4, flags=0, id=port) / transport("udp", dport=port) / (bytes(range(250)) * 16)
        for sent in (fragment(whole, 1480), [ip(V4, flags=0) / transport("udp", dport=port)
                                             / bytes(1472)]):
            out = wire.send(*map(frame, sent)).lan
            assert len(out) > len(sent)
            parts = [IP(data[14 + outer.header:]) for data in out]
            assert all(int.from_bytes(bytes(part)[:20], "big") % 0xffff == 0 for part in parts)
            assert bytes(defragment(parts)[0])[20:] == bytes(defragment(sent)[0])[20:]
    assert wire.host.drops() == {}


@pytest.mark.parametrize("tags", [Dot1Q(vlan=7), Dot1AD(vlan=5) / Dot1Q(vlan=7)], ids=["1", "2"])
@pytest.mark.parametrize("mode", ["dsr", "ipip"])
def test_tags_stay_behind_when_the_backend_has_none(wire, family, tags, mode):
    wire.host.add_service(family.service(), f"--mode {mode}", [family.lan(11)])
    sent = ip(family) / transport("tcp")
    plain = wire.send(frame(sent)).lan
    assert wire.send(Ether(src=mac(ROUTER), dst=mac(SELF)) / tags / sent).lan == plain


@pytest.mark.parametrize("count", [1, 2, 3])
def test_no_tag_rides_along_beside_the_frame(bare_wire, count):
    """The kernel moves a tag from the bytes to the side, where only tc and auxdata see it."""
    packet_auxdata, vlan_valid = 8, 1 << 4
    bare_wire.host.attach("eth0 --hook tc")
    bare_wire.host.add_service(V4.service(), "--mode dsr", [V4.lan(11)])
    sock = tap(bare_wire.peer, "w0", ETH_P_ALL)
    sock.setsockopt(SOL_PACKET, packet_auxdata, 1)
    sent = ip(V4) / transport("tcp")
    for vlan in range(count):
        sent = Dot1Q(vlan=1 + vlan) / sent
    wanted = bare_wire.send(frame(sent)).lan
    data = None
    while [data] != wanted:
        data, [(_, _, auxiliary)], _, _ = sock.recvmsg(2000, 100, socket.MSG_DONTWAIT)
    assert not int.from_bytes(auxiliary[:4], sys.byteorder) & vlan_valid
