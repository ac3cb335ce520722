# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Answers, and errors that are relayed."""
import time

import pytest
from scapy.layers.inet import ICMP, IPOption_NOP
from scapy.layers.inet6 import (ICMPv6DestUnreach, ICMPv6EchoReply, ICMPv6EchoRequest,
                                ICMPv6PacketTooBig, ICMPv6TimeExceeded, IPv6ExtHdrDestOpt)
from scapy.layers.l2 import Ether

from rig.family import V4, V6
from rig.netns import eventually
from rig.wire import BACKENDS, ROUTER, SELF, forwarded, frame, gue, ip, mac, transport, with_ttl


def sized(family, size, proto="tcp", **fields):
    headers = ip(family, **fields) / transport(proto)
    return headers / bytes(n % 251 for n in range(size - len(headers)))


def back(family, payload):
    fields = {"id": 0} if family is V4 else {}
    return bytes(Ether(src=mac(SELF), dst=mac(ROUTER))
                 / ip(family, family.vip, family.client(), **fields) / payload)


def too_big(family, mtu):
    return ICMP(type=3, code=4, nexthopmtu=mtu) if family is V4 else ICMPv6PacketTooBig(mtu=mtu)


def unreachable(family):
    return ICMP(type=3, code=3) if family is V4 else ICMPv6DestUnreach(code=4)


def quote(family, packet):
    return bytes(packet)[:548 if family is V4 else 1232]


def with_options(family):
    return ip(V4, options=[IPOption_NOP()] * 4) if family is V4 else ip(V6) / IPv6ExtHdrDestOpt()


@pytest.mark.parametrize("mode, extra", [("ipip", 0), ("gue", 12)])
def test_one_byte_too_big(wire, family, outer, mode, extra):
    wire.host.add_service(family.service(), f"--mode {mode}", [outer.lan(11)])
    mtu = 1500 - outer.header - extra
    assert len(wire.send(frame(sized(family, mtu))).one) == 1514
    sent = sized(family, mtu + 1)
    assert wire.send(frame(sent)).lan == [back(family, too_big(family, mtu) / quote(family, sent))]
    assert wire.host.drops() == {"too-big": 1}


@pytest.mark.parametrize("mode", ["dsr", "gue", "fullnat"])
def test_a_ttl_that_runs_out(wire, family, mode):
    wire.host.add_service(family.service(), f"--mode {mode}", [family.lan(11)])
    expired = ICMP(type=11) if family is V4 else ICMPv6TimeExceeded()
    for network in (ip(family), with_options(family)):
        assert wire.send(frame(with_ttl(network, 2) / transport("tcp"))).one.dst == mac(11)
        for ttl in (1, 0):
            sent = with_ttl(network, ttl) / transport("tcp")
            assert wire.send(frame(sent)).lan == [back(family, expired / bytes(sent))]
    assert wire.host.drops() == {"ttl-expired": 4}
    assert wire.host.json("stats")["services"][0]["packets"] == 2


def test_the_checksum_holds_when_the_lower_ttl_makes_it_wrap(wire):
    wire.host.add_service(V4.service(), "--mode dsr", [V4.lan(11)])
    first = Ether(bytes(frame(ip(V4, id=0) / transport("tcp")))).payload.chksum
    sent = [ip(V4, id=(first - wanted) % 0xffff) / transport("tcp")
            for wanted in (0xfefe, 0xfeff, 0xff00, 0xfffe, 0x0000)]
    assert [data[14:] for data in wire.send(*map(frame, sent)).lan] == [
        bytes(forwarded(each)) for each in sent]


@pytest.mark.parametrize("lack", ["forwarding", "route"])
def test_ping_of_a_vip_that_the_kernel_cannot_route(wire, family, lack):
    other = V6 if family is V4 else V4
    backend = (other if lack == "forwarding" else family).lan(11)
    wire.host.add_service(family.service(), "--mode ipip", [backend])
    if lack == "route":
        wire.host.ip(f"route del default via {family.lan(ROUTER)}")
    request, reply = (ICMP(type=8), ICMP(type=0)) if family is V4 else (
        ICMPv6EchoRequest(), ICMPv6EchoReply())
    assert wire.send(frame(ip(family) / request)).lan == [back(family, reply)]


def test_a_route_with_a_small_mtu(wire, family):
    wire.host.ip(f"route add {family.lan(11)} dev eth0 mtu lock 1400")
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    sent = sized(family, 1401)
    assert wire.send(frame(sent)).lan == [back(family, too_big(family, 1400) / quote(family, sent))]


def test_errors_are_rate_limited(wire, family):
    wire.host.add_service(family.service(), "--mode ipip", [family.lan(11)])
    frames = [bytes(frame(sized(family, 1500)))] * 5000
    start = time.monotonic()
    answers = len(wire.flood(frames))
    assert 50 <= answers <= 60 + 1000 * (time.monotonic() - start)
    counters = wire.host.counters()
    assert (counters["icmp-sent"], counters["rate-limited"]) == (answers, 5000 - answers)


def test_reject(wire, family):
    for proto in ("tcp", "udp"):
        wire.host.pchlb(f"service add {family.service(80, proto)} --mode dsr")

    def reset(**fields):
        return [back(family, transport("tcp", 80, 40000, window=0, **fields))]

    for network in (ip(family), with_options(family)):
        syn = transport("tcp", seq=7, options=[("MSS", 1460)]) / b"abc"
        assert wire.send(frame(network / syn)).lan == reset(flags="RA", ack=11)
    assert wire.send(frame(ip(family) / transport("tcp", flags="A", ack=99))).lan == reset(
        flags="R", seq=99)
    datagram = ip(family) / transport("udp") / b"odd"
    assert wire.send(frame(datagram)).lan == [back(family, unreachable(family) / bytes(datagram))]
    assert wire.host.drops() == {"no-backend": 4}


def test_what_gets_no_answer(wire, family):
    for proto in ("tcp", "udp"):
        wire.host.pchlb(f"service add {family.service(80, proto)} --mode dsr --hash source")
    sources = ("0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255") if family is V4 else (
        "::", "::1", "ff02::1")
    reply = ip(family, family.vip, family.client()) / transport("udp", 80, 40000)
    frames = [frame(ip(family, src=source) / transport("udp")) for source in sources] + [
        frame(ip(family) / transport("tcp", flags="R")),
        frame(ip(family) / unreachable(family) / reply)]
    if family is V4:
        frames.append(frame(ip(V4, flags=0, frag=100, proto=17) / b"later fragment"))
    assert not wire.send(*frames)
    assert wire.host.counters() == {"no-backend": len(frames)}


def test_ping(wire, family):
    request, reply = (ICMP(type=8, id=5, seq=6), ICMP(type=0, id=5, seq=6)) if family is V4 else (
        ICMPv6EchoRequest(id=5, seq=6), ICMPv6EchoReply(id=5, seq=6))
    wire.host.pchlb(f"service add {family.service(81)} --mode dsr")
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    for state, answers in (("down", []), ("up", [back(family, reply / b"abc")])):
        wire.host.pchlb(f"backend {state} {family.service()} {family.lan(11)}")
        for network in (ip(family), with_options(family)):
            outcome = wire.send(frame(network / request / b"abc"))
            assert (outcome.lan, outcome.passed) == (answers, [])


@pytest.mark.parametrize("mode", ["dsr", "ipip"])
def test_an_error_reaches_the_backend_of_the_flow_that_it_quotes(wire, family, proto, mode):
    wire.host.add_service(family.service(80, proto), f"--mode {mode}", map(family.lan, BACKENDS))
    errors = [too_big(family, 1300), unreachable(family),
              ICMP(type=11) if family is V4 else ICMPv6TimeExceeded()]
    for port in range(1000, 1030):
        backend = wire.send(frame(ip(family) / transport(proto, port))).one.dst
        reply = ip(family, family.vip, family.client()) / transport(proto, 80, port) / bytes(1400)
        sent = ip(family, family.client(1)) / errors[port % 3] / bytes(reply)[:family.header + 8]
        got = wire.send(frame(sent)).one
        assert got.dst == backend and bytes(got).endswith(bytes(forwarded(sent)))
    assert wire.host.counters()["icmp-relayed"] == 30


def test_errors_about_other_flows_go_nowhere(wire, family):
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    ours = ip(family, family.vip, family.client()) / transport("tcp", 80, 1000)
    for quoted in (ip(family, family.client(9), family.client()) / transport("tcp", 80, 1000),
                   ip(family, family.vip, family.client()) / transport("tcp", 81, 1000),
                   bytes(ours)[:family.header + 2], b""):
        assert not wire.send(frame(ip(family) / unreachable(family) / bytes(quoted)))
    assert wire.host.drops() == {"no-service": 4}


@pytest.mark.parametrize("mode, extra", [("ipip", 0), ("gue", 12)])
def test_a_router_before_the_backend_lowers_the_mtu(wire, family, outer, mode, extra):
    wire.host.add_service(family.service(), f"--mode {mode}", [outer.client(77)])
    sent = sized(family, 1440)
    tunnelled = wire.send(frame(sent)).one.payload
    foreign = ip(outer, outer.lan(SELF), outer.client(77)) / gue(
        sized(family, 1440, dst=family.client(9)))
    # Linux 7.3 would take a report about UDP into its own routes, and pchlb follows those too.
    wire.host.run(["nft", "add table inet test; add chain inet test input "
                   "{ type filter hook input priority 0; policy drop; }"])
    for quoted, mtu in ((tunnelled, 1400), (foreign, 1350)):
        wire.send(frame(ip(outer, outer.lan(ROUTER), outer.lan(SELF))
                        / too_big(outer, mtu) / quote(outer, quoted)))
    answer = back(family, too_big(family, 1400 - outer.header - extra) / quote(family, sent))
    eventually(lambda: wire.send(frame(sent)).lan == [answer])
    assert wire.host.json("stats")["events"]["mtu-learned"] == 1


def test_no_service(wire, family):
    """It never goes back upstream, even on a router, but the host keeps its own ports."""
    wire.host.sysctl("ipv4/ip_forward", 1)
    wire.host.sysctl("ipv6/conf/all/forwarding", 1)
    wire.host.add_service(family.service(), "--mode dsr", [family.lan(11)])
    strays = [bytes(frame(ip(family) / payload)) for payload in (
        transport("tcp", dport=22), transport("udp"), b"no transport")]
    assert not wire.send(*strays)
    assert wire.host.drops() == {"no-service": 3}
    wire.host.ip(f"addr add {family.vip} dev lo")
    assert wire.send(*strays).passed == strays
    assert wire.send(frame(ip(family) / transport("tcp"))).one.dst == mac(11)
