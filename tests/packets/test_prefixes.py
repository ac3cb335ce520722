# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A service on a prefix of VIPs."""
import ipaddress
import json
import random

import pytest
from scapy.layers.inet import ICMP, fragment
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6PacketTooBig

from rig.family import FAMILIES, V4, V6
from rig.trace import Trace
from rig.wire import BACKENDS, frame, ip, transport

PREFIX = {V4: "198.18.0.0/28", V6: "2001:db8::/64"}
VIPS = {family: [str(ipaddress.ip_network(prefix)[n]) for n in (*range(15), -1)]
        for family, prefix in PREFIX.items()}


def apply(host, services):
    host.pchlb("apply -", input=json.dumps({"version": 1, "services": services}))


def pool(family, address=None, backends=BACKENDS, **options):
    return {"address": address or family.join(PREFIX[family], 80), "mode": "dsr", **options,
            "backends": [family.lan(n) for n in backends]}


def send(wire, family, flags="A", seq=1, port=80, client=None):
    """The backend that one client's port gets at each VIP."""
    return [data[5] for data in wire.flood([
        frame(ip(family, client, vip) / transport("tcp", dport=port, flags=flags, seq=seq))
        for vip in VIPS[family]])]


def random_services(rng, family):
    """Prefixes of many lengths around a few addresses, so that most of them nest."""
    base = ipaddress.ip_address(family.vip)
    most = 12 if family is V4 else 80
    networks = {ipaddress.ip_network((base + rng.choice([0, 1, 6, 200]),
                                      base.max_prefixlen
                                      - rng.choice([0, 1, rng.randint(2, most)])),
                                     strict=False) for _ in range(14)}
    return {(network, ports, proto): rng.choice(BACKENDS) for network in sorted(networks)
            for ports in [(80, 80), (81, 81), (80, 90), (1, 1000)] for proto in ("tcp", "udp")
            if rng.random() < 0.2}


def test_the_longest_prefix_wins_and_then_the_narrowest_range(wire):
    rng, outcomes = random.Random(1), set()
    for _ in range(3):
        services = {family: random_services(rng, family) for family in FAMILIES}
        apply(wire.host, [
            pool(family, f"{family.join(network, '%d-%d' % ports)}/{proto}", [n])
            for family in FAMILIES for (network, ports, proto), n in services[family].items()])
        for family in FAMILIES * 50:
            network = rng.choice(list(services[family]))[0]
            vip = rng.choice([network[0] - 1, network[0], network[-1], network[-1] + 1])
            port, proto = rng.choice([80, 81, 85, 443, 2000]), rng.choice(["tcp", "udp"])
            around = [key for key in services[family] if vip in key[0]]
            takers = sorted((key for key in around
                             if key[1][0] <= port <= key[1][1] and key[2] == proto),
                            key=lambda key: (-key[0].prefixlen, key[1][1] - key[1][0]))
            sent = frame(ip(family, dst=str(vip)) / transport(proto, dport=port) / bytes(12))
            outcome = wire.send(sent, sent)
            assert [data[5] for data in outcome.lan] == [
                services[family][key] for key in takers[:1]] * 2
            assert bool(outcome.passed) == (not around)
            outcomes.add((bool(around), min(len(takers), 2)))
            if takers and rng.random() < 0.2:
                assert wire.host.which(f"{family.join(vip, port)}/{proto}", [
                    family.join(family.client(), 1)]) == [family.lan(services[family][takers[0]])]
    assert outcomes == {(False, 0), (True, 0), (True, 1), (True, 2)}
    assert set(wire.host.drops()) == {"no-service"}


@pytest.mark.parametrize("hash", ["5-tuple", "3-tuple", "source"])
def test_each_vip_hashes_as_a_service_of_its_own(bare_wire, family, hash):
    host = bare_wire.host
    host.attach("eth0")
    apply(host, [pool(family, family.join(vip, 80), flows="stateless", hash=hash)
                 for vip in VIPS[family]])
    single = send(bare_wire, family)
    apply(host, [pool(family, flows="stateless", hash=hash)])
    assert send(bare_wire, family) == send(bare_wire, family) == single
    assert (len(set(single)) == 1) == (hash == "source")
    assert [host.which(family.join(vip, 80), [family.join(family.client(), 40000)])[0]
            for vip in VIPS[family]] == [family.lan(n) for n in single]
    whole = host.pchlb(f"which {family.join(PREFIX[family], 80)} {family.join(family.client(), 1)}",
                       check=False)
    assert whole.returncode == 0 if hash == "source" else "depends on the VIP" in whole.stderr


def test_flows_to_different_vips_are_different_flows(wire, family):
    for port, options in enumerate(
            [{"flows": "track"}, {"flows": "on-change"}, {"mode": "nat"}], 80):
        service = family.join(PREFIX[family], port)
        apply(wire.host, [pool(family, service, BACKENDS[:4], **options)])
        send(wire, family, "S", 0, port)
        before = send(wire, family, port=port)
        wire.host.pchlb(f"backend add {service} {' '.join(map(family.lan, BACKENDS[4:]))}")
        wire.host.pchlb(f"service set {service} --seed 1")
        assert len(set(before)) > 2
        assert send(wire, family, port=port) == send(wire, family, port=port) == before
        assert max(send(wire, family, "S", 0, port, family.client(3))) > BACKENDS[3]
        listed = {flow["vip"]: (flow["client"], flow["backend"]) for flow in wire.host.flows()
                  if flow["client"] == family.join(family.client(), 40000)}
        assert len(listed) > 8 and listed.items() <= {
            vip: (family.join(family.client(), 40000), family.lan(n))
            for vip, n in zip(VIPS[family], before)}.items()
        assert all(f"{family.join(vip, port)}/tcp" in wire.host.pchlb("flows").stdout
                   for vip in list(listed)[:2])


def test_flows_keep_their_vips_in_larger_tables(bare_wire, family):
    bare_wire.host.attach("eth0 --max-flows 1024")
    apply(bare_wire.host, [pool(family)])
    send(bare_wire, family)
    bare_wire.host.pchlb("upgrade --max-flows 5000")
    assert {flow["vip"] for flow in bare_wire.host.flows()} == set(VIPS[family])


def test_a_persistent_client_has_one_backend_for_the_whole_prefix(bare_wire, family):
    bare_wire.host.attach("eth0")
    apply(bare_wire.host, [pool(family, persistence="5m", flows="stateless")])
    [backend] = set(send(bare_wire, family))
    bare_wire.host.pchlb(f"backend drain {family.join(PREFIX[family], 80)} {family.lan(backend)}")
    assert set(send(bare_wire, family)) == {backend}


def test_a_reply_through_nat_comes_from_the_vip_that_was_called(wire, family, tmp_path):
    service = family.join(PREFIX[family], 80)
    apply(wire.host, [pool(family, mode="fullnat", backends=[11]),
                      pool(family, family.join(VIPS[family][0], 80), mode="fullnat",
                           backends=[11])])
    trace = Trace(wire.host, tmp_path, f"{service} --count 30")
    for vip in VIPS[family][1:]:
        sent = wire.send(frame(ip(family, dst=vip) / transport("tcp", flags="S"))).one.payload
        reply = ip(family, sent.dst, sent.src) / transport("tcp", 80, sent.sport, flags="SA")
        assert wire.send(frame(reply)).one.payload.src == vip
        send_past = frame(ip(family, dst=VIPS[family][0]) / transport("tcp", flags="S"))
        assert wire.send(send_past).one
    assert trace.process.wait(10) == 0
    assert [(event["destination"], event["reply"]) for event in trace.events()] == [
        (family.join(vip, 80), reply) for vip in VIPS[family][1:] for reply in (False, True)]


def test_icmp(wire, family):
    # This VIP has no backend of its own, but the prefix around it has.
    apply(wire.host, [pool(family, flows="stateless"),
                      pool(family, family.join(VIPS[family][3], 81), [])])
    error = ICMP(type=3, code=4, nexthopmtu=1400) if family is V4 else ICMPv6PacketTooBig(mtu=1400)
    for vip, backend in zip(VIPS[family], send(wire, family)):
        quote = ip(family, vip, family.client()) / transport("tcp", 80, 40000)
        outcome = wire.send(frame(ip(family, family.lan(1), vip) / error / bytes(quote)))
        assert outcome.one.dst[-2:] == f"{backend:02x}"
        ping = ip(family, dst=vip) / (ICMP() if family is V4 else ICMPv6EchoRequest())
        assert wire.send(frame(ping)).one.payload.src == vip
    ping.dst = str(ipaddress.ip_address(VIPS[family][-1]) + 1)
    assert wire.send(frame(ping)).passed


def test_an_early_fragment_is_taken_only_if_its_vip_has_one_service(bare_wire):
    bare_wire.host.attach("eth0")
    apply(bare_wire.host, [pool(V4, f"{PREFIX[V4]}:53/udp", [11], hash="source"),
                           pool(V4, "198.18.0.4/30:54/udp", [12], hash="source")])
    for vip, taken in [("198.18.0.3", [11]), ("198.18.0.5", []), ("198.18.0.8", [11])]:
        last = fragment(ip(V4, dst=vip, flags=0) / transport("udp", dport=53) / bytes(200), 104)[-1]
        assert [data[5] for data in bare_wire.send(frame(last)).lan] == taken
    assert bare_wire.host.drops() == {"orphan-fragment": 1}


def test_the_ways_to_write_one(lb):
    for written, printed in [
        ("198.18.0.0/28:443", "198.18.0.0/28:443/tcp"),
        ("198.18.0.0/31:any/udp", "198.18.0.0/31:any/udp"),
        ("198.18.0.0/32:443", "198.18.0.0:443/tcp"),
        ("[2001:db8::/64]:https", "[2001:db8::/64]:443/tcp"),
        ("[2001:DB8::]/48:1-9/udp", "[2001:db8::/48]:1-9/udp"),
    ]:
        lb.pchlb(f"service add {written} --mode dsr")
        assert [each["address"] for each in lb.json(f"status {printed}")["services"]] == [printed]
    saved = lb.pchlb("save").stdout
    for command, words in [
        ("service add 198.18.0.1/28:80 --mode dsr", "write 198.18.0.0/28"),
        ("service add 198.18.0.0/33:80 --mode dsr", "no prefix length"),
        ("service add 198.18.0.0:80/17 --mode dsr", "a protocol by its name"),
        ("service add [2001:db8::]:80/64 --mode dsr", "a protocol by its name"),
        ("service add 198.18.0.0/28 --mode dsr", "it has no port"),
        *((f"service add {wide}:80 --mode dsr", "not unicast")
          for wide in ["0.0.0.0/0", "128.0.0.0/1", "224.0.0.0/24", "[::/0]",
                       "[::8000:0:0/81]", "[fe00::/7]"]),
        ("backend add 198.18.0.0/28:443 198.18.0.9", "one of the service's VIPs"),
        ("service set 198.18.0.0/28:443 --mode fullnat --nat-source 198.18.0.8/30",
         "holds the VIP"),
        ("service add [2001:db8::/48]:5-20/udp --mode dsr", "share some ports"),
    ]:
        refused = lb.pchlb(command, check=False)
        assert refused.returncode and words in refused.stderr, command
    assert lb.pchlb("save").stdout == saved
    lb.pchlb("service add [2001:db8::/49]:5-20/udp --mode dsr")
    lb.pchlb("apply -", input=saved)
    assert lb.pchlb("save").stdout == saved
    assert len({each["fingerprint"] for each in lb.json("status")["services"]}) == 5
