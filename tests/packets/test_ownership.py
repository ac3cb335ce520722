# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The balancer takes only what is for it."""
import socket

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS
from scapy.layers.l2 import Ether

from rig.family import V6
from rig.netns import eventually
from rig.wire import ROUTER, SELF, frame, ip, mac, transport, with_ttl

VRRP_MAC = "00:00:5e:00:01:07"


def is_forwarded(wire, family, to):
    return bool(wire.send(Ether(src=mac(ROUTER), dst=to) / ip(family) / transport("tcp")).lan)


@pytest.mark.parametrize("mode", ["dsr", "fullnat"])
def test_frames_for_other_hosts_are_left_alone(wire, family, mode):
    wire.host.add_service(family.service(), f"--mode {mode}", [family.lan(11)])
    # The second is that of this host's other interface.
    others = (mac(3), mac(SELF, 1), mac(11), VRRP_MAC, "ff:ff:ff:ff:ff:ff", "01:00:5e:00:00:09")
    assert is_forwarded(wire, family, mac(SELF))
    assert not any(is_forwarded(wire, family, to) for to in others)
    assert wire.host.counters()["other-host"] == len(others)
    assert wire.host.json("stats")["services"][0]["packets"] == 1


def test_a_new_mac_address_is_followed_with_no_command(wire, family):
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    assert is_forwarded(wire, family, mac(SELF))
    wire.host.ip(f"link set eth0 address {mac(99)}", *(
        f"neigh replace {family.lan(n)} lladdr {mac(n)} dev eth0" for n in (ROUTER, 11)))
    assert is_forwarded(wire, family, mac(99))
    eventually(lambda: not is_forwarded(wire, family, mac(SELF)))


def test_a_macvlan_is_ours_while_it_exists(wire, family):
    wire.host.ip(f"link add link eth0 name virtual address {mac(77)} up type macvlan")
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    assert is_forwarded(wire, family, mac(77))
    wire.host.ip("link del virtual")
    eventually(lambda: not is_forwarded(wire, family, mac(77)))


def test_a_vrrp_master_that_came_after_the_last_command(wire, family):
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    wire.host.ip(f"link add link eth0 name vrrp address {VRRP_MAC} up type macvlan",
                 f"addr add {family.vip} dev vrrp")
    assert is_forwarded(wire, family, VRRP_MAC)


def test_the_bridge_above_the_interface_is_ours(wire, family):
    wire.host.ip(f"link add br0 address {mac(88)} up type bridge", "link set eth0 master br0")
    wire.host.add_service(family.service(), "--mode dsr", [family.far(11)])
    wire.links[0].send(bytes(Ether(src=mac(ROUTER), dst=mac(88)) / ip(family) / transport("tcp")))
    assert eventually(lambda: wire.host.json("stats")["services"][0]["packets"]) == 1


def test_neighbour_discovery_for_a_vip_reaches_the_host(wire):
    wire.host.add_service(V6.service(), "--mode dsr", [V6.lan(11)])
    for message in (ICMPv6ND_NS(tgt=V6.vip), ICMPv6ND_NA(tgt=V6.lan(ROUTER))):
        wire.send(frame(with_ttl(ip(V6, V6.lan(ROUTER)), 255) / message))
    assert wire.host.counters() == {} and wire.host.snmp()["Ip6InAddrErrors"] == 2


def test_replies_to_the_hosts_own_connections_reach_it(wire, family, proto):
    own, server = family.lan(SELF), family.client(9)
    wire.host.add_service(f"{family.join(own, 'any')}/{proto}", "--mode ipip", [family.lan(11)])
    sock = wire.host.socket(family.af, socket.SOCK_STREAM if proto == "tcp" else socket.SOCK_DGRAM)
    sock.setblocking(False)
    if proto == "tcp":
        sock.connect_ex((server, 53))
    else:
        sock.sendto(b"?", (server, 53))
    request = wire.send().one
    fields = {"flags": "SA", "ack": (request.seq + 1) % 2**32} if proto == "tcp" else {}
    reply = bytes(frame(ip(family, server, own) / transport(proto, 53, request.sport, **fields)))
    assert wire.send(reply).passed == [reply]
    stranger = ip(family, server, own) / transport(proto, 53, request.sport ^ 1)
    assert wire.send(frame(stranger)).one.dst == mac(11)
