# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Next hops that die or change, and how often they are asked. The kernel's timers are shortened."""
import contextlib
import socket
import time

import pytest
from scapy.layers.inet6 import IPv6, ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr
from scapy.layers.l2 import ARP, Ether

from rig.family import V4
from rig.netns import eventually
from rig.quic import long_header, short_header
from rig.wire import ETH_P_ALL, ROUTER, SELF, frame, ip, mac, tap, transport

SPARE_ROUTER = 3


class Routers:
    """They answer for the addresses in `macs`, and count how often they are asked."""

    def __init__(self, wire, family, *numbers):
        self.wire, self.family, self.asked = wire, family, 0
        self.macs = {family.lan(n): mac(n) for n in numbers}
        self.tap = tap(wire.peer, "w0", ETH_P_ALL)
        for name, value in (("base_reachable_time_ms", 1000), ("delay_first_probe_time", 1),
                            ("retrans_time_ms", 200)):
            wire.host.sysctl(f"ipv{4 if family is V4 else 6}/neigh/eth0/{name}", value)

    def answer(self, question):
        is_arp = ARP in question
        target = question.pdst if is_arp else question.tgt
        self.asked += 1
        own = self.macs.get(target)
        if own and (question.dst == own or int(question.dst[:2], 16) & 1):
            self.wire.links[0].send(bytes(Ether(src=own, dst=mac(SELF)) / (
                ARP(op=2, hwsrc=own, psrc=target, hwdst=mac(SELF), pdst=question.psrc) if is_arp
                else IPv6(src=target, dst=question[IPv6].src) / ICMPv6ND_NA(tgt=target, S=1)
                / ICMPv6NDOptDstLLAddr(lladdr=own))))

    def send(self, frames):
        """The MAC addresses that the frames leave for."""
        out = self.wire.send(*frames).lan
        with contextlib.suppress(BlockingIOError):
            while data := self.tap.recv(2000, socket.MSG_DONTWAIT):
                if data[12:14] == b"\x08\x06" or data[20:21] + data[54:55] == b"\x3a\x87":
                    question = Ether(data)
                    if ICMPv6ND_NS in question or question.op == 1:
                        self.answer(question)
        return {data[:6].hex(":") for data in out}


def syns(family):
    return [bytes(frame(ip(family) / transport("tcp", port))) for port in range(1000, 1060)]


def test_traffic_leaves_a_router_that_has_died(wire, family):
    host, routers, frames = wire.host, Routers(wire, family, ROUTER, SPARE_ROUTER), syns(family)
    host.sysctl("ipv4/fib_multipath_use_neigh", 1)
    host.ip(f"neigh del {family.lan(ROUTER)} dev eth0",
            f"route del default via {family.lan(ROUTER)}",
            f"route add default nexthop via {family.lan(ROUTER)} "
            f"nexthop via {family.lan(SPARE_ROUTER)}")
    host.add_service(family.service(), "--mode ipip", map(family.client, range(100, 132)))
    eventually(lambda: routers.send(frames) == {mac(ROUTER), mac(SPARE_ROUTER)})
    del routers.macs[family.lan(SPARE_ROUTER)]
    eventually(lambda: routers.send(frames) == {mac(ROUTER)}, timeout=30)


def test_nat_replies_follow_the_router_to_a_new_mac_address(wire, family):
    host, routers = wire.host, Routers(wire, family, ROUTER)
    host.ip(f"neigh del {family.lan(ROUTER)} dev eth0")
    host.add_service(family.service(80, "udp"), "--mode nat", [family.lan(11)])
    wire.send(frame(ip(family) / transport("udp")))
    reply = [bytes(frame(ip(family, family.lan(11), family.client())
                         / transport("udp", 80, 40000)))]
    eventually(lambda: routers.send(reply) == {mac(ROUTER)})
    routers.macs[family.lan(ROUTER)] = mac(77)
    eventually(lambda: routers.send(reply) == {mac(77)}, timeout=30)


@pytest.mark.parametrize("state, least, most", [("permanent", 0, 0), ("reachable", 1, 1)])
def test_how_often_a_router_is_asked(wire, family, state, least, most):
    """`least` is a count, and `most` a count for each second."""
    host, routers, frames = wire.host, Routers(wire, family, ROUTER), syns(family)
    host.sysctl(f"ipv{4 if family is V4 else 6}/neigh/eth0/base_reachable_time_ms", 30000)
    host.ip(f"neigh replace {family.lan(ROUTER)} lladdr {mac(ROUTER)} dev eth0 nud {state}")
    host.add_service(family.service(), "--mode ipip", map(family.client, range(100, 200)))
    start = time.monotonic()
    eventually(lambda: routers.send(frames) == {mac(ROUTER)} and time.monotonic() > start + 5)
    assert least <= routers.asked <= most * (time.monotonic() - start)


def test_a_packet_that_asks_the_router_is_counted_like_any_other(wire, family):
    """Its copy comes round again, and must not find a flow that the original has left."""
    host, routers, connection_id = wire.host, Routers(wire, family, ROUTER), bytes(range(18))
    host.sysctl(f"ipv{4 if family is V4 else 6}/neigh/eth0/base_reachable_time_ms", 300000)
    host.ip(f"neigh replace {family.lan(ROUTER)} lladdr {mac(ROUTER)} dev eth0 nud reachable")
    host.add_service(family.service(443, "udp"), "--mode ipip --quic", [family.client(100)])
    ports = []

    def send_from_a_new_port(header):
        ports.append(1000 + len(ports))
        routers.send([bytes(frame(ip(family) / transport("udp", ports[-1], 443) / header))])

    send_from_a_new_port(long_header(connection_id))
    routers.asked = 0
    eventually(lambda: send_from_a_new_port(short_header(connection_id)) or routers.asked)
    eventually(lambda: host.counters()["quic-rebound"] == len(ports) - 1)
