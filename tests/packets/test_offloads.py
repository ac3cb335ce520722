# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Packets as offloads leave them: merged, paged, jumbo, or with the checksum yet to be made."""
import errno
import random
import socket

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from rig import libbpf
from rig.family import V4
from rig.wire import Wire, checksums_hold, forwarded, frame, ip, mac, offloaded, transport

XDP_PASS, XDP_TX = 2, 3
PAYLOAD = random.Random(1).randbytes(64000)


def pending(family, proto, payload, gso_size=0):
    """As a sender's stack hands it to a device: the checksum is that of the pseudo-header."""
    segment = transport(proto, **{"flags": "A"} if proto == "tcp" else {}) / payload
    addresses = b"".join(socket.inet_pton(family.af, end) for end in (family.client(), family.vip))
    segment.chksum = (int.from_bytes(addresses, "big") + len(segment)
                      + socket.getprotobyname(proto)) % 0xffff
    gso = (5 if proto == "udp" else 1 if family is V4 else 4) if gso_size else 0
    return offloaded(bytes(frame(ip(family) / segment)), 14 + family.header,
                     16 if proto == "tcp" else 6, gso, gso_size)


@pytest.fixture
def software(bare_wire):
    """At tc, with a device that makes the kernel segment and sum."""
    bare_wire.host.attach("eth0 --hook tc")
    bare_wire.host.run("ethtool -K eth0 tx off")
    bare_wire.peer.run("ethtool -K w0 gro off")
    return bare_wire


@pytest.mark.parametrize("mode, extra", [("ipip", 0), ("gue", 12)])
def test_a_64_kb_packet_is_segmented_validly(software, family, outer, proto, mode, extra):
    software.host.add_service(family.service(80, proto), f"--mode {mode}", [outer.lan(11)])
    out = software.send_offloaded(pending(family, proto, PAYLOAD, 1300)).lan
    received = b""
    for data in out:
        tunnel, inner = Ether(data).payload, data[14 + outer.header + extra:]
        inner = IP(inner) if family is V4 else IPv6(inner)
        assert (tunnel.len if outer is V4 else tunnel.plen + 40) == len(data) - 14
        assert not extra or tunnel.payload.len == len(inner) + 12
        assert outer is not V4 or int.from_bytes(data[14:34], "big") % 0xffff == 0
        assert checksums_hold(inner) and (proto == "udp" or inner.seq == len(received))
        received += bytes(inner.payload.payload)
    assert received == PAYLOAD and len(out) == 50
    [stats] = software.host.json("stats")["services"]
    assert (stats["packets"], stats["bytes"]) == (
        50, sum(len(data) - 14 - outer.header - extra for data in out))


@pytest.mark.parametrize("finished", [True, False], ids=["device sums", "device does not"])
def test_too_big_about_a_merged_packet_has_a_good_checksum(software, family, finished):
    software.host.run(f"ethtool -K eth0 tx {'off' if finished else 'on'}")
    software.host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    sent = pending(family, "tcp", PAYLOAD, 1500 - family.header - 20)
    got = software.send_offloaded(sent).one.payload
    icmp = bytes(got.payload)
    assert int.from_bytes(icmp[6:8], "big") == 1500 - family.header
    pseudo = 0 if family is V4 else int.from_bytes(bytes(got)[8:40], "big") + len(icmp) + 58
    assert (int.from_bytes(icmp, "big") + pseudo) % 0xffff == 0


def test_a_reset_has_a_good_checksum(software, family):
    software.host.pchlb(f"service add {family.service()} --mode dsr")
    got = software.send_offloaded(pending(family, "tcp", b"abc")).one.payload
    assert got[TCP].flags == "R" and checksums_hold(got)


def test_a_merged_packet_without_df_is_counted(software):
    software.host.add_service(V4.service(), "--mode ipip", [V4.lan(11)])
    data = bytes(frame(ip(V4, flags=0) / transport("tcp") / PAYLOAD))
    assert not software.send_offloaded(offloaded(data, 34, 16, 1, 1460))
    assert software.host.drops() == {"too-big-no-df": 1}


@pytest.mark.parametrize("mode", ["dsr", "gue"])
def test_jumbo_frames(stack, one_cpu, hook, family, mode):
    wire = Wire(stack, mtu=9000)
    wire.host.attach(f"eth0 --hook {hook}")
    wire.host.add_service(family.service(), f"--mode {mode}", [family.lan(11)])
    sent = ip(family) / transport("tcp") / PAYLOAD[:8800]
    assert bytes(wire.send(frame(sent)).one).endswith(bytes(forwarded(sent)))
    assert wire.host.json("stats")["services"][0]["bytes"] == len(sent)


def test_headers_outside_the_linear_area(stack, one_cpu, family):
    wire = Wire(stack, mtu=9000)
    wire.host.attach("eth0 --hook tc")
    wire.host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    sent = ip(family) / transport("tcp") / PAYLOAD[:5000]
    for linear in (14, 24, 14 + family.header + 4):
        got = wire.send_offloaded(offloaded(bytes(frame(sent)), 0, 0, linear=linear)).one
        assert got.dst == mac(11) and bytes(got).endswith(bytes(forwarded(sent)))


@pytest.mark.parametrize("linear", [14, 34])
def test_xdp_punts_a_frame_whose_headers_are_in_a_later_buffer(stack, one_cpu, family, linear):
    wire = Wire(stack, mtu=9000)
    wire.host.attach("eth0 --hook xdp")
    wire.host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    link, data = wire.host.link("eth0"), bytes(frame(ip(family) / transport("tcp") / bytes(100)))
    runner = libbpf.Runner(stack, link["xdp"]["prog"]["id"], link["ifindex"], xdp=True)
    with wire.host.entered():
        assert runner.run(data)[0] == XDP_TX
        try:
            outcome = runner.run(data, linear)
        except OSError as error:
            assert error.errno == errno.EINVAL
            pytest.skip("a test run can split a frame's headers only from Linux 6.18 on")
    assert outcome == (XDP_PASS, data) and wire.host.counters() == {"assisted": 1}


@pytest.mark.parametrize("mode", ["ipip", "gue"])
def test_xdp_punts_a_frame_that_has_no_headroom(stack, bare_wire, family, mode):
    host = bare_wire.host
    host.attach("eth0 --hook xdp")
    host.add_service(family.service(), f"--mode {mode}", [family.lan(11)])
    link, data = host.link("eth0"), bytes(frame(ip(family) / transport("tcp")))
    runner = libbpf.Runner(stack, link["xdp"]["prog"]["id"], link["ifindex"], xdp=True)
    with host.entered():
        assert runner.run(data)[0] == XDP_TX
        # Metadata in front of the frame takes up the headroom.
        verdict, out = runner.run(bytes(212) + data, metadata=212)
    assert (verdict, out[212:]) == (XDP_PASS, data) and host.counters() == {"assisted": 1}
    assert host.json("stats")["services"][0]["packets"] == 1
