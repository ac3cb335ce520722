# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What pchlb doctor says on a backend, beside what a client gets from that backend."""
import pytest

from rig.family import FAMILIES, V4
from rig.lab import Lab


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


def findings(host):
    return host.json("doctor", check=False)["findings"]


def iptables(host, family, *rules):
    chains = {rule.split()[0] for rule in rules} - {"PREROUTING", "OUTPUT", "POSTROUTING"}
    host.run("iptables-restore" if family is V4 else "ip6tables-restore", input="\n".join(
        ["*nat", *(f":{chain} -" for chain in chains), *(f"-A {rule}" for rule in rules),
         "COMMIT\n"]))


def by_chains(host, family, target):
    """The rule that names the VIP is not the one that translates, as with kube-proxy."""
    iptables(host, family, "PREROUTING -j SERVICES",
             f"SERVICES -d {family.far(1)} -j RETURN",
             f'SERVICES -d {family.vip} -p tcp -m comment --comment "web to pods" --dport 80 -j WEB',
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
@pytest.mark.daily(2)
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
