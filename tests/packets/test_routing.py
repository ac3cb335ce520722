# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A packet leaves the way that the kernel would send it."""
import fcntl
import os
import select
import struct
import time

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6EchoRequest
from scapy.layers.l2 import Ether
from scapy.layers.vxlan import VXLAN

from rig.family import V4, V6
from rig.netns import PATIENCE, eventually
from rig.wire import ROUTER, SELF, forwarded, frame, ip, mac, transport

TUNSETIFF, IFF_TUN_NO_PI = 0x400454ca, 0x1001


def rule(host, family, words):
    host.run(f"ip -{4 if family is V4 else 6} rule add {words}")


def second_uplink(host, family, selector):
    """What the selector matches goes to the router on the far link."""
    host.ip(f"route add default via {family.far(ROUTER)} table 101")
    rule(host, family, f"{selector} lookup 101")


def be_a_router(host):
    host.sysctl("ipv4/ip_forward", 1)
    host.sysctl("ipv6/conf/all/forwarding", 1)


def syn(family, port=40000, **fields):
    return ip(family, **fields) / transport("tcp", port)


def exits(outcome):
    return len(outcome.lan), len(outcome.far)


def from_far(wire, packet, sender=ROUTER):
    wire.links[1].send(bytes(Ether(src=mac(sender, 1), dst=mac(SELF, 1)) / packet))
    return wire.send()


def findings(host, kind):
    found = host.json("doctor", check=False)["findings"]
    return [each for each in found if each["id"] == kind]


def test_a_rule_for_the_tunnels_source(wire, family):
    source = family.far(200)
    second_uplink(wire.host, family, f"from {source}")
    prefix = f"{source}/{32 if family is V4 else 128}"
    wire.host.add_service(family.service(), f"--mode ipip --tunnel-source {prefix}",
                          [family.client(77)])
    wire.host.add_service(family.service(81), "--mode ipip", [family.client(77)])
    assert exits(wire.send(frame(syn(family)))) == (0, 1)
    assert exits(wire.send(frame(ip(family) / transport("tcp", dport=81)))) == (1, 0)


def test_a_rule_for_the_vip_steers_nat_replies_and_answers(wire, hook, family):
    second_uplink(wire.host, family, f"from {family.vip}")
    wire.host.add_service(family.service(), "--mode nat", [family.lan(11)])
    wire.host.pchlb(f"service add {family.service(81)} --mode nat")
    assert wire.send(frame(syn(family))).one.dst == mac(11)
    for packet in (ip(family, family.lan(11), family.client()) / transport("tcp", 80, 40000),
                   ip(family) / (ICMP() if family is V4 else ICMPv6EchoRequest()),
                   ip(family) / transport("tcp", dport=81)):
        outcome = wire.send(frame(packet))
        assert exits(outcome) == (0, 1)
        got = Ether(outcome.far[0])
        assert (got.dst, got.payload.src) == (mac(ROUTER, 1), family.vip)


def test_a_rule_for_one_client_in_nat(wire, family):
    second_uplink(wire.host, family, f"from {family.client(5)}")
    wire.host.add_service(family.service(), "--mode nat", [family.client(77)])
    for _ in range(2):
        assert exits(wire.send(frame(syn(family)))) == (1, 0)
        assert exits(wire.send(frame(syn(family, src=family.client(5))))) == (0, 1)


@pytest.mark.parametrize("when", ["before the last command", "after it"])
def test_a_rule_for_one_interface(wire, hook, family, when):
    host = wire.host
    be_a_router(host)
    host.attach(f"eth1 --hook {hook}")
    host.add_service(family.service(), "--mode ipip", [family.client(77)])
    second_uplink(host, family, "iif eth1")
    if when == "before the last command":
        host.attach("eth1")
    else:
        from_far(wire, syn(family))
    for _ in range(3):
        assert exits(wire.send(frame(syn(family)))) == (1, 0)
        assert exits(from_far(wire, syn(family))) == (0, 1)
    assert not findings(host, "rule")


def test_a_rule_for_a_macvlan_on_the_interface(wire, family):
    host = wire.host
    be_a_router(host)
    host.ip(f"link add link eth0 name virtual address {mac(77)} up type macvlan")
    second_uplink(host, family, "iif virtual")
    host.add_service(family.service(), "--mode ipip", [family.client(77)])
    for _ in range(3):
        assert exits(wire.send(frame(syn(family)))) == (1, 0)
        assert exits(wire.send(Ether(src=mac(ROUTER), dst=mac(77)) / syn(family))) == (0, 1)


def test_forwarding_on_the_attached_interface_alone_is_enough(wire):
    host = wire.host
    host.sysctl("ipv4/conf/eth0/forwarding", 1)
    host.ip(f"link add link eth0 name virtual address {mac(77)} up type macvlan")
    host.add_service(V4.service(), "--mode ipip", [V4.lan(11)])
    assert host.sysctl("ipv4/conf/lo/forwarding") == "0"
    assert wire.send(Ether(src=mac(ROUTER), dst=mac(77)) / syn(V4)).one.dst == mac(11)


def test_doctor_names_the_rules_that_are_not_followed(bare_wire, family):
    host = bare_wire.host
    host.attach("eth0")
    host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    rule(host, family, "priority 70 fwmark 7 lookup 101")
    rule(host, family, "priority 71 iif eth0 lookup 101")
    by_mark, by_interface = findings(host, "rule")
    assert "rule 70 matches a firewall mark" in by_mark["message"]
    assert "rule 71" in by_interface["message"]
    host.run(by_interface["fix"])
    assert findings(host, "rule") == [by_mark]


@pytest.mark.parametrize("mode", ["gue", "fullnat"])
def test_the_source_fits_the_uplink_with_no_command(wire, family, mode):
    host = wire.host
    host.ip(f"route del default via {family.lan(ROUTER)}",
            f"route add default nexthop via {family.lan(ROUTER)} nexthop via {family.far(ROUTER)}")
    host.add_service(family.service(), f"--mode {mode}", map(family.client, range(100, 132)))
    ports = iter(range(1000, 60000))

    def ways():
        outcome = wire.send(*(frame(syn(family, next(ports))) for _ in range(60)))
        return {(link, Ether(data).payload.src)
                for link, frames in enumerate((outcome.lan, outcome.far)) for data in frames}

    assert ways() == {(0, family.lan(SELF)), (1, family.far(SELF))}
    host.ip(f"route replace default via {family.far(ROUTER)}")
    eventually(lambda: ways() == {(1, family.far(SELF))})
    assert not findings(host, "source")


def route_into_vxlan(host, family, table=""):
    host.ip("link add vx0 type vxlan external dstport 4789", "link set vx0 arp off up",
            f"route add {family.client(77)} encap ip id 7 dst {V4.far(ROUTER)} dev vx0 {table}")


@pytest.mark.parametrize("mode", ["ipip", "fullnat"])
def test_a_route_that_encapsulates(wire, family, mode):
    host = wire.host
    be_a_router(host)
    host.add_service(family.service(), f"--mode {mode}", [family.client(77)])
    route_into_vxlan(host, family)
    [data] = eventually(lambda: wire.send(frame(syn(family))).far)
    wrapped = Ether(data).payload
    assert (wrapped.dst, wrapped[VXLAN].vni, wrapped[Ether].payload.dst) == (
        V4.far(ROUTER), 7, family.client(77))
    assert host.drops() == {}
    assert [each["severity"] for each in findings(host, "encap")] == ["advice"]


def test_an_encapsulating_ipv6_route_on_a_host_that_is_no_router(wire):
    host = wire.host
    host.add_service(V6.service(), "--mode ipip", [V6.client(77)])
    route_into_vxlan(host, V6)
    assert not wire.send(frame(syn(V6)))
    assert host.drops() == {"unsupported-route": 1}
    [finding] = findings(host, "encap")
    host.run(finding["fix"])
    assert exits(wire.send(frame(syn(V6)))) == (0, 1)


def test_an_encapsulating_route_behind_a_rule_by_interface_does_not_leak(wire):
    host = wire.host
    be_a_router(host)
    route_into_vxlan(host, V4, "table 101")
    rule(host, V4, "iif eth0 lookup 101")
    host.add_service(V4.service(), "--mode ipip", [V4.client(77)])
    assert not wire.send(frame(syn(V4)))
    assert host.drops() == {"unsupported-route": 1}


def test_a_device_that_is_not_ethernet_gets_nothing_but_the_packets(stack, wire, family):
    host = wire.host
    with host.entered():
        tun = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, tun)
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", b"tun0", IFF_TUN_NO_PI))
    host.run("ip link set tun0 addrgenmode none up")
    host.run(f"ip route add {family.client(77)} dev tun0")
    host.add_service(family.service(), "--mode ipip", [family.client(77)])
    sent = syn(family)

    def has_been_checked_twice():
        wire.send(frame(sent))
        while select.select([tun], [], [], PATIENCE)[0]:
            data = os.read(tun, 2000)
            if data[0] >> 4 != 6 or data[24] != 0xff:  # not a multicast report
                break
        assert data[family.header:] == bytes(forwarded(sent))
        return time.monotonic() > start + 5

    start = time.monotonic()
    eventually(has_been_checked_twice)


def test_a_packet_with_no_source_address_is_counted_once(wire):
    host = wire.host
    host.ip(f"addr del {V6.cidr(V6.lan(SELF))} dev eth0",
            f"addr del {V6.cidr(V6.far(SELF))} dev eth1",
            f"route add {V6.lan(11)} dev eth0",
            f"neigh replace {V6.lan(11)} lladdr {mac(11)} dev eth0")
    host.add_service(V4.service(), "--mode ipip", [V6.lan(11)])
    assert not wire.send(*(frame(syn(V4, port)) for port in range(1000, 1006)))
    assert host.drops() == {"no-source": 6}
    assert host.json("stats")["services"][0]["packets"] == 0
