# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A service with "allow" serves only the clients in its prefixes."""
import ipaddress
import json
import random

import pytest
from scapy.layers.inet import ICMP, fragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether

from rig.family import FAMILIES, V4, V6
from rig.netns import eventually
from rig.trace import Trace
from rig.wire import frame, ip, transport

MODES = ["dsr", "ipip", "gue", "nat", "fullnat"]
FRIEND, STRANGER = 2, 3


def packets_of(family, client, port):
    """A datagram, two fragments, and a router's error about a reply."""
    udp = transport("udp", dport=port)
    quote = ip(family, family.vip, client) / transport("udp", port, 40000)
    if family is V4:
        parts = fragment(ip(family, client, flags=0, id=port) / udp / bytes(100), 64)
        error = ICMP(type=3, code=4, nexthopmtu=1300)
    else:
        parts = fragment6(ip(family, client) / IPv6ExtHdrFragment(id=port) / udp / bytes(100), 112)
        error = ICMPv6PacketTooBig(mtu=1300)
    return [frame(packet) for packet in (ip(family, client) / udp, *parts,
                                         ip(family, family.far(99)) / error / quote)]


def test_only_allowed_clients_are_served(wire, tmp_path):
    trace, dropped = Trace(wire.host, tmp_path, "--drop not-allowed"), 0
    for family in FAMILIES:
        friend, stranger = family.client(FRIEND), family.client(STRANGER)
        for port, mode in enumerate(MODES, 80):
            service = family.service(port, "udp")
            wire.host.add_service(service, f"--mode {mode} --allow {friend}", [family.lan(11)])
            assert len(wire.send(*packets_of(family, friend, port)).lan) == 4
            assert not wire.send(*packets_of(family, stranger, port))
            # The friend's flow is open by now.
            wire.host.pchlb(f"service set {service} --allow {stranger}")
            assert not wire.send(*packets_of(family, friend, port))
            wire.host.pchlb(f"service set {service} --allow any")
            assert len(wire.send(*packets_of(family, friend, port)).lan) == 4
            dropped += 8
    assert wire.host.drops() == {"not-allowed": dropped}
    eventually(lambda: len(trace.events()) == dropped)


@pytest.mark.parametrize("hook", ["tc"])
def test_a_long_list_is_exact_at_its_edges(wire, family):
    rng = random.Random(1)
    whole = ipaddress.ip_network("100.64.0.0/10" if family is V4 else "2001:db8:8000::/33")
    networks = [ipaddress.ip_network((whole[rng.randrange(whole.num_addresses)],
                                      rng.randint(whole.prefixlen + 12, whole.max_prefixlen)),
                                     strict=False) for _ in range(5000)]
    # The other family's prefix covers nothing here.
    other = "::/0" if family is V4 else "0.0.0.0/0"
    wire.host.add_service(family.service(), f"--mode dsr --allow {other} " +
                          " ".join(map(str, networks)), [family.lan(11)])
    clients = {address for network in (min(networks), max(networks), *rng.sample(networks, 60))
               for address in (network[0] - 1, network[0], network[-1], network[-1] + 1)}
    out = wire.flood([frame(ip(family, str(client)) / transport("tcp")) for client in clients])
    allowed = {client for client in clients if any(client in network for network in networks)}
    assert {ipaddress.ip_address(Ether(data).payload.src) for data in out} == allowed
    assert wire.host.drops() == {"not-allowed": len(clients - allowed)}


def test_the_list_in_commands_and_files(lb, tmp_path):
    service, path = V4.service(), tmp_path / "pchlb.yaml"
    lb.add_service(service, "--mode dsr", [V4.lan(11)])
    plain = lb.json("status")
    assert plain["services"][0]["allow"] is None
    change = f"service set {service} --allow 192.0.2.0/24,10.1.2.3 2001:db8::/32 10.1.2.3"
    assert "- allow any\n  + allow 10.1.2.3/32\n" in lb.pchlb(f"{change} --dry-run").stdout
    listed = ["10.1.2.3/32", "192.0.2.0/24", "2001:db8::/32"]
    assert lb.json(change)["services"][0]["allow"]["added"] == listed
    lb.pchlb(f"backend add {service} {V4.lan(12)}")
    lb.pchlb(f"backend del {service} {V4.lan(12)}")
    assert lb.json("status")["services"][0]["allow"] == listed
    assert lb.json("status")["fingerprint"] != plain["fingerprint"]
    assert f"Allows only {', '.join(listed)}." in lb.pchlb("status").stdout
    path.write_text(lb.pchlb("save").stdout)
    lb.pchlb(f"service set {service} --allow any")
    assert lb.json("status")["fingerprint"] == plain["fingerprint"]
    lb.pchlb(["apply", path])

    def apply(allow):
        path.write_text(json.dumps({"version": 1, "services": [
            {"address": service, "mode": "dsr", "allow": allow, "backends": []}]}))
        return lb.pchlb(["apply", path], check=False).stderr

    many = [str(ipaddress.ip_address("100.64.0.0") + 2 * n) for n in range(65537)]
    for allow, error in (([], "is empty"), (None, "is missing"), (["10.0.0.1/8"], "host bits"),
                         ([V6.vip], "no IPv4 prefix"), (["any", "10.0.0.0/8"], "give it alone"),
                         ([["10.0.0.0/8"]], "found a list"), ({"a": "b"}, "expected a prefix"),
                         (many, "limit of 65536")):
        assert error in apply(allow)
    assert "no IPv4" in lb.pchlb(f"service set {service} --allow ::/0", check=False).stderr
    assert lb.json("status")["services"][0]["allow"] == listed
    for allow, count in ((many[1:], 65536), ("10.0.0.0/8", 1), ("any", 0)):
        assert not apply(allow)
        assert len(lb.json("status")["services"][0]["allow"] or []) == count


def test_doctor_names_firewall_rules_that_no_longer_apply(lb):
    def rules():
        return {finding["fix"].split()[3] for finding in lb.json("doctor", check=False)["findings"]
                if finding["id"] == "firewall"}

    for port in (80, 443, 8080, 25, 22):
        lb.pchlb(f"service add {V4.service(port)} --mode dsr")
    lb.run("iptables -A INPUT -p tcp -m multiport --dports 79,80 -j DROP")
    lb.run("iptables -A OUTPUT -p tcp --dport 25 -j DROP")
    lb.run("nft -f -", input=f"""table inet site {{ chain in {{ type filter hook input priority 0;
        ip daddr {V4.vip} tcp dport 443 drop; tcp dport {{ 21, 8000-8100 }} accept;
        ip daddr 10.0.0.2 tcp dport 22 drop; udp dport 22 drop; }}; }}""")
    assert rules() == {V4.service(port) for port in (80, 443, 8080)}
    lb.pchlb(f"service set {V4.service(80)} --allow 192.0.2.0/24")
    assert rules() == {V4.service(port) for port in (443, 8080)}
