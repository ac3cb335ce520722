# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What pchlb doctor says on a backend, beside what a client gets from that backend."""
import json
import socket

import pytest

from rig.family import FAMILIES, V4, V6
from rig.lab import BALANCER, Lab
from rig.netns import PATIENCE, PCHLB

IP_PKTINFO = 8


@pytest.fixture
def site(stack):
    """Its one backend has the agent, but neither a VIP nor a server."""
    lab = Lab(stack, backends=0)
    lab.backend = lab.add_backend(prepare=False)
    lab.attach("tc")
    lab.start_agent(lab.backend)
    return lab


def publish(lab, mode, proto="tcp", port=80):
    for family in FAMILIES:
        lab.lb.add_service(family.service(port, proto), f"--mode {mode}", [family.lan(11)])


def findings(host, prefix=""):
    return json.loads(host.run(f"{prefix} {PCHLB} doctor --json", check=False).stdout)["findings"]


def iptables(host, family, *rules):
    chains = {rule.split()[0] for rule in rules} - {"PREROUTING", "OUTPUT", "POSTROUTING"}
    host.run("iptables-restore" if family is V4 else "ip6tables-restore", input="\n".join(
        ["*nat", *(f":{chain} -" for chain in chains), *(f"-A {rule}" for rule in rules),
         "COMMIT\n"]))


def by_chains(host, family, target):
    """The rule that names the VIP is not the one that translates, as with kube-proxy."""
    iptables(host, family, "PREROUTING -j SERVICES",
             f"SERVICES -d {family.far(1)} -j RETURN",
             f'SERVICES -d {family.vip} -p tcp -m comment --comment "to pods" --dport 80 -j WEB',
             "WEB -g POD", f"POD -p tcp -j DNAT --to-destination {target}")


def by_verdict_map(host, family, target):
    ip, web = "ip" if family is V4 else "ip6", "service-of/" + "a-long-name-" * 8 + "/tcp"
    host.run("nft -f -", input=f"""table {ip} proxy {{
        chain pod {{ meta l4proto tcp dnat to {target}; }}
        chain {web} {{ numgen random mod 1 vmap {{ 0 : goto pod }}; }}
        chain nowhere {{ }}
        map services {{
            type ipv{family.version}_addr . inet_proto . inet_service : verdict
            elements = {{ {family.far(1)} . tcp . 80 : goto nowhere,
                          {family.vip} . tcp . 80 : goto {web} }}
        }}
        chain early {{
            type nat hook prerouting priority -100
            {ip} daddr . meta l4proto . th dport vmap @services
        }}
    }}""")


def by_set_of_prefixes(host, family, _):
    ip = "ip" if family is V4 else "ip6"
    host.run("nft -f -", input=f"""table inet {ip}_proxy {{
        set vips {{
            type ipv{family.version}_addr; flags interval
            elements = {{ {family.cidr(family.vip[:-1] + "0")} }}
        }}
        chain early {{
            type nat hook prerouting priority -100
            {ip} daddr @vips tcp dport 80 redirect to :8080
        }}
    }}""")


@pytest.mark.parametrize("translate", [by_chains, by_set_of_prefixes, by_verdict_map])
def test_a_vip_that_netfilter_translates_is_not_missing(site, translate):
    publish(site, "dsr")
    for family in FAMILIES:
        site.servers.serve(site.backend, family, family.lan(11), 8080, "11")
        translate(site.backend, family, family.join(family.lan(11), 8080))
        assert site.connect(family).backend == "11"
    assert findings(site.backend) == []


def test_other_rules_that_name_a_vip_do_not_stand_in_for_it(site):
    for family in FAMILIES:
        vip, to_pod = family.vip, f"-j DNAT --to-destination {family.lan(11)}"
        iptables(site.backend, family, f"OUTPUT -d {vip} {to_pod}", f"UNUSED -d {vip} {to_pod}",
                 f"PREROUTING -s {vip} {to_pod}", f"PREROUTING ! -d {vip} -p udp {to_pod}",
                 f"PREROUTING -d {family.far(1)} -j DNAT --to-destination {vip}",
                 f"PREROUTING -d {vip} -j ACCEPT", f"POSTROUTING -d {vip} -j MASQUERADE",
                 "PREROUTING -m addrtype --dst-type LOCAL -j OWN", f"OWN -d {vip} {to_pod}")
    assert {each["message"] for each in findings(site.backend) if each["id"] == "vip-missing"} == {
        f"this backend does not have the VIP {family.vip}" for family in FAMILIES}


def named(host):
    """The severity of each finding about a server, by its message."""
    return {each["message"]: each["severity"] for each in findings(host)
            if each["id"].startswith("server-")}


def bound(host, family, kind, address, port, dual=False):
    sock = host.socket(family.af, kind)
    if family is V6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not dual)
    sock.settimeout(PATIENCE)
    sock.bind((address, port))
    if kind == socket.SOCK_STREAM:
        sock.listen()
    return sock


def source_of_answer(lab, family, server):
    """The server answers with whatever the kernel has told it of the query's destination."""
    client = bound(lab.client, family, socket.SOCK_DGRAM, family.client(), 0)
    client.sendto(b"query", (family.vip, server.getsockname()[1]))
    data, told, _, sender = server.recvmsg(100, 100)
    server.sendmsg([data], told, 0, sender)
    return client.recvfrom(100)[1][0]


@pytest.mark.parametrize("mode", ["ipip", "dsr", "gue"])
def test_a_udp_server_that_answers_from_the_wrong_address(site, mode):
    host, severity = site.backend, "advice" if mode == "dsr" else "problem"
    site.start_agent(host, "--prepare")
    for port in range(51, 56):
        publish(site, mode, "udp", port)
    both = [bound(host, V6, socket.SOCK_DGRAM, "", port, dual=True) for port in (54, 55)]
    both[1].setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    for family, option in ((V4, (socket.IPPROTO_IP, IP_PKTINFO)),
                           (V6, (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO))):
        plain, careful, on_vip, *_ = (
            bound(host, family, socket.SOCK_DGRAM, address, port) for address, port in
            (("", 51), ("", 52), (family.vip, 53), ("", 0), ("", 68)))
        careful.setsockopt(*option, 1)
        assert [source_of_answer(site, family, server) == family.vip
                for server in (plain, careful, on_vip, *both)] == [False, True, True, False, True]
    found = named(host)
    assert list(found.values()) == [severity] * 4
    for family in FAMILIES:
        for port in (51, 54):
            assert any(f"port {port} " in message and family.vip in message for message in found)


def test_a_udp_server_that_cannot_be_inspected_gets_only_advice(site):
    site.start_agent(site.backend, "--prepare")
    publish(site, "ipip", "udp")
    server, _ = (bound(site.backend, V4, socket.SOCK_DGRAM, "", port) for port in (80, 81))
    assert source_of_answer(site, V4, server) != V4.vip
    [finding] = findings(site.backend, "setpriv --bounding-set -sys_ptrace")
    assert finding["severity"] == "advice" and "perhaps without IP_PKTINFO" in finding["message"]


@pytest.mark.daily(1)
def test_a_server_that_listens_only_on_the_backends_own_address(site, family):
    host, own = site.backend, family.lan(11)
    site.start_agent(host, "--prepare")
    publish(site, "ipip")
    for address, port in ((own, 80), (own, 22), ("127.0.0.1" if family is V4 else "::1", 25),
                          ("", 81), (own, 82), (family.vip, 82)):
        bound(host, family, socket.SOCK_STREAM, address, port)
    bound(host, family, socket.SOCK_DGRAM, own, 82)
    # No tunnel packet has told the agent yet which ports are balanced.
    found = named(host)
    assert {(message.split()[1], message.split()[5]) for message in found} == {
        (proto, f"{family.join(own, port)},") for proto, port in
        (("TCP", 80), ("TCP", 22), ("UDP", 82))} and set(found.values()) == {"advice"}
    with pytest.raises(ConnectionRefusedError):
        site.connect(family)
    [finding] = findings(host)
    assert finding["severity"] == "problem" and family.join(own, 80) in finding["message"]
    assert family.join(own, 80) in host.run(["sh", "-c", finding["fix"]]).stdout
    site.servers.serve(host, family, family.vip, 80, "11")
    assert site.connect(family).backend == "11" and findings(host) == []


def test_a_balancer_that_is_a_backend_examines_its_own_servers(site):
    for family in FAMILIES:
        site.lb.ip(f"addr add {family.vip} dev lo")
        for proto in ("tcp", "udp"):
            site.lb.add_service(family.service(80, proto), "--mode dsr", [family.lan(BALANCER)])
        for port in (80, 81):
            bound(site.lb, family, socket.SOCK_STREAM, family.lan(BALANCER), port)
            bound(site.lb, family, socket.SOCK_DGRAM, "", port)
    found = named(site.lb)
    assert list(found.values()) == ["problem"] * 4 and all("80" in message for message in found)
