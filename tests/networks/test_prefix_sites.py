# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A prefix of VIPs on a network: the agent, routes, checks, doctor and sync."""
import ipaddress
import json

import pytest

from rig.daemon import Daemon
from rig.family import FAMILIES, V4, V6
from rig.lab import Lab
from rig.netns import eventually
from rig.pair import Node

PREFIX = {V4: "198.18.7.0/28", V6: "2001:db8:7::/64"}
ANY = {V4: "0.0.0.0", V6: "::"}
PORT = {V4: 84, V6: 86}


def vips(family):
    return [str(ipaddress.ip_network(PREFIX[family])[n]) for n in (0, 1, 2, 9, 14, -1)]


def attach_agent(host, prefixes, options="--prepare"):
    host.pchlb(
        f"agent attach eth0 --vip {' '.join(prefixes)} --from 10.0.0.0/24 fd00::/64 {options}")


def route_prefixes(lab, n):
    lab.router.ip(*(f"route replace {PREFIX[family]} via {family.lan(n)}" for family in FAMILIES))


@pytest.fixture
def site(stack):
    lab = Lab(stack, backends=0)
    route_prefixes(lab, 2)
    for _ in range(3):
        host = lab.add_backend(prepare=False)
        attach_agent(host, PREFIX.values())
        for family in FAMILIES:
            lab.servers.serve(host, family, ANY[family], PORT[family], str(host.number))
    return lab


def services(lab, **options):
    return [{"address": family.join(PREFIX[family], PORT[family]), **options,
             "backends": [family.lan(n) for n in lab.backends]} for family in FAMILIES]


def connect_all(lab):
    return [lab.connect(family, port=PORT[family], address=vip)
            for family in FAMILIES for vip in vips(family) * 2]


def findings(host, options=""):
    return {each["id"]: each for each in host.json(f"doctor {options}", check=False)["findings"]}


def local_routes(host):
    return [line.split()[1] for version in "46" for line in host.run(
        f"ip -{version} route show table local type local proto static").stdout.splitlines()]


def test_connections_in_each_mode(site, hook):
    site.attach(hook)
    for mode in ("dsr", "ipip", "gue", "fullnat"):
        site.lb.pchlb("apply -",
                      input=json.dumps({"version": 1, "services": services(site, mode=mode)}))
        assert len({connection.echo(bytes(20_000)) for connection in connect_all(site)}) > 1
    assert site.checksum_errors() == {}
    assert site.backends[11].counters("agent status")["mss-clamped"]


def test_a_udp_server_can_reply_from_any_address_of_the_prefix(site, family):
    site.attach("tc")
    vip = vips(family)[3]
    for host in site.backends.values():
        site.servers.serve(host, family, vip, 53, str(host.number))
    site.lb.add_service(f"{family.join(PREFIX[family], 53)}/udp", "--mode gue",
                        map(family.lan, site.backends))
    assert site.connect(family, "udp", port=53, address=vip).backend in ("11", "12", "13")
    site.backends[11].pchlb("agent detach")
    assert site.backends[11].sysctl("ipv6/ip_nonlocal_bind") == "0"


def test_the_agent_leaves_an_address_that_it_did_not_add(lab):
    host = lab.add_backend(prepare=False)
    host.ip("addr add 198.18.7.5/32 dev lo")
    for _ in range(2):
        attach_agent(host, [PREFIX[V4], "198.18.7.5"])
    host.pchlb("agent detach")
    assert "198.18.7.5/32" in host.run("ip addr").stdout and not local_routes(host)


def test_the_agent_prepares_a_prefix_and_undoes_that(lab):
    host = lab.add_backend(prepare=False)
    attach_agent(host, [PREFIX[V4]], "")
    assert findings(host)["vip-missing"]["fix"] == f"ip route add local {PREFIX[V4]} dev lo"
    attach_agent(host, PREFIX.values())
    assert local_routes(host) == host.json("agent status")["vips"] == list(PREFIX.values())
    assert "vip-missing" not in findings(host)
    # These were local only through the prefix that now goes.
    narrower = ["198.18.7.0/29", "198.18.7.9", "2001:db8:7::/80"]
    attach_agent(host, narrower)
    assert local_routes(host) == narrower[::2] and "vip-missing" not in findings(host)
    host.pchlb("agent apply -", input="{version: 1, interfaces: [eth0], prepare: true, "
                                      "vips: [198.18.7.0/24, 198.18.7.0/29]}")
    assert "vip-missing" not in findings(host)
    assert "host bits set" in host.pchlb(
        "agent attach eth0 --vip 198.18.7.1/24 --prepare", check=False).stderr
    host.pchlb("agent detach")
    assert not local_routes(host) and "198.18" not in host.run("ip addr").stdout


def test_routes_checks_and_probes(site, tmp_path):
    def announced():
        return [line.split()[1] for version in "46" for line in site.lb.run(
            f"ip -{version} route show table 100", check=False).stdout.splitlines()]

    # A check of the prefix must not go to the VIPs that this service takes from it.
    inner = {"address": "198.18.7.0/30:84", "mode": "dsr", "backends": []}
    daemon = Daemon(site.lb, tmp_path, {"interfaces": ["eth0"], "route-table": 100, "services": [
        inner, *services(site, mode="ipip", check={
            "type": "tcp", "via": "vip", "interval": "100ms", "timeout": "2s",
            "initial": "down"})]})
    eventually(lambda: announced() == list(PREFIX.values()) and not daemon.failing())
    assert f"{PREFIX[V4]} is announced" in daemon.log()
    report = site.lb.json("doctor --probe", check=False)
    assert [probe["result"] for probe in report["probes"]] == ["answered"] * 6
    attach_agent(site.backends[12], [PREFIX[V6]])
    eventually(lambda: daemon.failing() == {V4.lan(12)}, 30)
    site.lb.pchlb(f"backend add {inner['address']} {V4.lan(11)}")
    site.lb.pchlb(f"backend down {PREFIX[V4]}:84 {V4.lan(11)} {V4.lan(13)}")
    eventually(lambda: announced() == ["198.18.7.0/30", PREFIX[V6]])


def test_doctor_sees_the_addresses_inside_a_prefix(lab):
    lab.attach("tc")
    added = lab.lb.pchlb("service add 10.0.0.64/31:80 --mode dsr")
    assert "10.0.0.64," in added.stderr and "10.0.0.65," in added.stderr
    lab.lb.add_service(f"{PREFIX[V4]}:80", "--mode dsr", [V4.lan(11)])
    lab.lb.run("nft -f -",
               input="table ip filter { chain input { type filter hook input priority 0; "
                     "ip daddr 198.18.7.9 drop; }; }\n")
    found = findings(lab.lb)
    assert PREFIX[V4] in found["firewall"]["fix"] and "vip-unanswered" in found


@pytest.mark.parametrize("options", [
    {"mode": "dsr"}, {"mode": "ipip", "flows": "on-change"},
    {"mode": "fullnat", "nat-source": "10.0.9.8/30,fd00:9::/126"},
], ids=lambda options: options["mode"])
def test_a_change_and_a_failover_with_sync(site, tmp_path, options):
    def activate(n):
        route_prefixes(site, n)
        for host in site.backends.values():
            host.ip(f"route replace 10.0.9.8/30 via {V4.lan(n)}",
                    f"route replace fd00:9::/126 via {V6.lan(n)}")

    nodes = [Node(host, tmp_path, [V4.lan(2), V4.lan(3)], services(site, **options),
                  **{"max-flows": 20000, "max-nat-flows": 2000})
             for host in (site.lb, site.plug(3))]
    activate(2)
    connections = connect_all(site)
    for node in nodes:
        node.serve(services(site, seed=1, **options))
    connections += connect_all(site)
    nodes[0].flush()
    site.router.ip("link set p2 nomaster")
    activate(3)
    assert [each.backend for each in connections] == [
        each.echo(b"still there?") for each in connections]
    assert {flow["vip"] for flow in nodes[1].host.flows()} <= {*vips(V4), *vips(V6), None}
