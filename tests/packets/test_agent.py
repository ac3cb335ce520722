# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The agent unwraps only what it was told to."""
import socket

import pytest
from scapy.layers.l2 import Ether

from rig.family import V4, V6
from rig.wire import ROUTER, SELF, frame, gue, ip, mac, transport


@pytest.fixture
def agent(bare_wire):
    bare_wire.host.pchlb(f"agent attach eth0 --vip {V4.vip} {V6.vip} "
                         f"--from {V4.lan(0)}/30 --from {V6.lan(ROUTER)}")
    return bare_wire


def tunnel(outer, source=ROUTER, **fields):
    return ip(outer, outer.lan(source), outer.lan(SELF), **fields)


def test_unwraps(agent, family, outer):
    inner = ip(family) / transport("udp") / b"payload"
    assert agent.send(frame(tunnel(outer) / inner)).passed == [bytes(frame(inner))]
    assert agent.host.counters("agent status") == {"decapsulated": 1}


def test_unwraps_gue_on_its_port_alone(agent, family, outer):
    inner = ip(family) / transport("udp") / b"payload"
    assert agent.send(frame(tunnel(outer) / gue(inner))).passed == [bytes(frame(inner))]
    elsewhere = frame(tunnel(outer) / gue(inner, dport=5555))
    assert agent.send(elsewhere).passed == [bytes(elsewhere)]
    agent.host.pchlb(f"agent attach eth0 --vip {family.vip} --from {outer.lan(1)} --gue-port 5555")
    assert agent.send(elsewhere).passed == [bytes(frame(inner))]


def test_unwraps_gue_variant_1(agent, family, outer):
    inner = ip(family) / transport("udp") / b"payload"
    udp = transport("udp", 50000, 6080)
    assert agent.send(frame(tunnel(outer) / udp / inner)).passed == [bytes(frame(inner))]
    assert not agent.send(frame(tunnel(outer, 4) / udp / inner))
    # The variant's two bits are right here, but the IP version is 5 or 7.
    other = frame(tunnel(outer) / udp / (bytes([bytes(inner)[0] | 0x10]) + bytes(inner)[1:]))
    assert agent.send(other).passed == [bytes(other)]
    assert agent.host.counters("agent status") == {"decapsulated": 1, "bad-source": 1}


def test_skips_hops_that_are_its_own_host(bare_wire, family, outer):
    agent, ack = bare_wire, ip(family) / transport("tcp", flags="A")
    agent.host.ip(f"addr add {outer.lan(3)} dev lo")
    agent.host.pchlb(f"agent attach eth0 --vip {family.vip} --from {outer.cidr(outer.lan(0))}")
    late = 4
    agent.host.ip(f"addr add {outer.lan(late)} dev lo")

    def listing(hops, index=0, source=ROUTER, to=SELF):
        private = bytes([0, outer is V6, index, len(hops)]) + b"".join(
            socket.inet_pton(outer.af, outer.lan(n)) for n in hops)
        header = bytes([len(private) // 4, 4 if family is V4 else 41, 0, 0])
        return (ip(outer, outer.lan(source), outer.lan(to))
                / transport("udp", 50000, 6080, chksum=0) / (header + private + bytes(ack)))

    longest = [SELF] * (30 if outer is V4 else 7)
    for kept in (listing([SELF]), listing([3]), listing([11, SELF, 3], 1), listing(longest),
                 listing([late], to=late)):
        assert agent.send(frame(kept)).passed == [bytes(frame(ack))]
    for hops in ([SELF, 11], [3, SELF, 11, 12], longest[1:] + [11]):
        wanted = Ether(src=mac(SELF), dst=mac(11)) / listing(hops, hops.index(11) + 1, SELF, 11)
        assert bytes(agent.send(frame(listing(hops))).one) == bytes(wanted)
    assert agent.host.counters("agent status") == {"decapsulated": 5, "passed-on": 3}


def test_a_socket_whose_answer_has_not_left_takes_no_acknowledgement(bare_wire, family):
    """The SYN-ACK waits for the address of a router that does not exist."""
    host = bare_wire.host
    host.pchlb(f"agent attach eth0 --vip {family.vip} --from {V4.cidr(V4.lan(0))} --prepare")
    host.ip(f"route replace {family.client()} via {family.lan(99)}")
    listener = host.socket(family.af, socket.SOCK_STREAM)
    listener.bind(("", 80))
    listener.listen()
    for flags, hops in (("S", []), ("A", [11])):
        private = bytes([0, 0, 0, len(hops)]) + b"".join(socket.inet_aton(V4.lan(n)) for n in hops)
        header = bytes([len(private) // 4, 4 if family is V4 else 41, 0, 0])
        segment = ip(family) / transport("tcp", flags=flags, seq=len(hops), ack=12345)
        out = bare_wire.send(frame(tunnel(V4) / transport("udp", 50000, 6080, chksum=0)
                                   / (header + private + bytes(segment))))
    assert out.one.dst == mac(11)


def test_ecn_follows_rfc_6040(agent, family, outer):
    not_ect, ect1, ect0, ce = range(4)
    figure_4 = {not_ect: [not_ect, not_ect, not_ect, None], ect0: [ect0, ect1, ect0, ce],
                ect1: [ect1, ect1, ect1, ce], ce: [ce, ce, ce, ce]}

    def inner(ecn):
        return ip(family, tos=0xb8 | ecn) / transport("udp")

    for before, row in figure_4.items():
        for mark, after in enumerate(row):
            passed = agent.send(frame(tunnel(outer, tos=0x20 | mark) / inner(before))).passed
            assert passed == ([] if after is None else [bytes(frame(inner(after)))])
    assert agent.host.drops("agent status") == {"bad-ecn": 1}


def test_prepare_is_undone(bare):
    def snapshot():
        return [bare.run(command).stdout for command in ("ip addr show lo", "tc qdisc")] + [
            bare.sysctl(f"ipv4/conf/{name}") for name in (
                "all/arp_ignore", "all/arp_announce", "eth0/rp_filter")]

    bare.sysctl("ipv4/conf/all/rp_filter", 1)
    bare.ip("addr add 198.18.0.9 dev lo")
    before = snapshot()
    for undo in ("agent detach", f"agent attach eth0 --vip {V4.vip} --from 10.0.0.1"):
        bare.pchlb(f"agent attach eth0 --vip 198.18.0.8 {V4.vip} --prepare")
        bare.pchlb(f"agent attach eth0 --vip 198.18.0.9 {V4.vip} {V6.vip} --prepare")
        addresses, _, *sysctls = snapshot()
        assert V4.vip in addresses and V6.vip in addresses and "198.18.0.8" not in addresses
        assert sysctls == ["1", "2", "2"]
        bare.pchlb(undo)
        assert snapshot()[2:] == before[2:] and snapshot()[0] == before[0]
    bare.pchlb("agent detach")
    assert snapshot() == before


def test_drops_other_sources(agent, family, outer):
    assert not agent.send(frame(tunnel(outer, 4) / ip(family) / transport("udp")))
    assert agent.host.counters("agent status") == {"bad-source": 1}
    if family is outer is V4:
        assert "add it to --from" in agent.host.pchlb("doctor", check=False).stdout
        assert "agent status" in agent.host.pchlb("status", check=False).stderr


def test_leaves_other_tunnels_alone(agent, family, outer):
    sent = frame(tunnel(outer) / ip(family, dst=family.lan(SELF)) / transport("udp"))
    assert agent.send(sent).passed == [bytes(sent)]
    assert agent.host.counters("agent status") == {}


def test_drops_a_truncated_inner_packet(agent, family, outer):
    inner = ip(family) / transport("udp") / b"payload"
    cut = Ether(bytes(frame(tunnel(outer) / inner))[:-1])
    assert not agent.send(cut)
    assert agent.host.counters("agent status") == {"truncated": 1}


def test_all_of_ipv6_does_not_allow_ipv4(agent):
    agent.host.pchlb(f"agent attach eth0 --vip {V4.vip} --from ::/0")
    assert not agent.send(frame(tunnel(V4) / ip(V4) / transport("udp")))
    assert agent.send(frame(tunnel(V6, 9) / ip(V4) / transport("udp"))).passed


def test_status_and_detach(agent):
    status = agent.host.json("agent status")
    assert (status["interfaces"], status["vips"], status["from"]) == (
        [{"name": "eth0", "hook": "tc"}], [V4.vip, V6.vip], ["10.0.0.0/30", "fd00::1/128"])
    agent.host.pchlb("agent detach --dry-run")
    assert V6.vip in agent.host.pchlb("agent status").stdout
    agent.host.pchlb("agent detach")
    assert "no agent" in agent.host.pchlb("agent status", check=False).stderr
    assert "clsact" not in agent.host.run("tc qdisc").stdout


def test_doctor_names_a_balancer_that_is_refused(agent, outer):
    def refusals():
        found = agent.host.json("doctor", check=False)["findings"]
        return [finding for finding in found if finding["id"] == "from"]

    inner = ip(V4) / transport("udp") / b"payload"
    known, unknown = (frame(tunnel(outer, source) / inner) for source in (ROUTER, 9))
    assert not agent.send(unknown) and agent.send(known) and not refusals()
    assert not agent.send(unknown)
    [finding] = refusals()
    assert finding["severity"] == "problem" and outer.lan(9) in finding["fix"]
    agent.host.pchlb(finding["fix"].removeprefix("pchlb "))
    assert not refusals()
    assert [agent.send(each).passed for each in (known, unknown)] == [[bytes(frame(inner))]] * 2
