# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A pair on one LAN, whose VIPs are inside its subnet and move by the real keepalived."""
import json
import subprocess

import pytest

from rig.family import FAMILIES, V4
from rig.lab import Lab
from rig.netns import PATIENCE, PCHLB, eventually

VIP = 100


def name_of(family):
    return f"{family.join(family.lan(VIP), 80)}/tcp"


def make_site(stack):
    lab = Lab(stack, backends=2)
    for host in lab.backends.values():
        for family in FAMILIES:
            host.ip(f"addr add {family.lan(VIP)} dev lo")
            lab.servers.serve(host, family, family.lan(VIP), 80, str(host.number))
    return lab


def add_service(lab, node, family):
    """Returns the warnings."""
    warnings = node.pchlb(f"service add {name_of(family)} --mode dsr").stderr
    node.pchlb(["backend", "add", name_of(family), *map(family.lan, lab.backends)])
    return warnings


def fixes(node):
    return [item["fix"] for item in node.json("doctor", check=False)["findings"]
            if item["id"] == "vip-unanswered"]


def test_a_vip_that_nobody_answers_for(stack):
    lab = make_site(stack)
    standby = lab.plug(3)
    for node in (lab.lb, standby):
        lab.attach("tc", node)
    assert not lab.lb.pchlb(f"service add {V4.service()} --mode dsr").stderr
    # On loopback the address is of no use to NDP, nor to ARP with this sysctl.
    lab.lb.sysctl("ipv4/conf/eth0/arp_ignore", 1)
    lab.lb.ip(*(f"addr add {family.lan(VIP)} dev lo" for family in FAMILIES))
    lines = [add_service(lab, lab.lb, family).strip().split("owner: ")[1] for family in FAMILIES]
    assert fixes(lab.lb) == lines
    lab.lb.ip(*(line.removeprefix("ip ") for line in lines))
    for family in FAMILIES:
        assert lab.connect(family, address=family.lan(VIP)).echo(b"x")
        add_service(lab, standby, family)
    assert not fixes(lab.lb) and not fixes(standby)


def test_ready_says_why_not(bare):
    def reason(*services):
        done = bare.pchlb(["ready", *services, "--json"], check=False)
        answer = json.loads(done.stdout)
        assert done.returncode == (0 if answer["ready"] else 1)
        assert answer["ready"] or answer["reason"] in done.stderr
        return answer["reason"]

    web, mail = V4.service(80), V4.service(25)
    assert "no balancer" in reason()
    bare.pchlb("attach eth0")
    assert "no services" in reason()
    for service, least in ((web, 1), (mail, 2)):
        bare.add_service(service, f"--mode dsr --min-backends {least}", [V4.lan(11), V4.lan(12)])
    assert bare.pchlb("ready").stdout == "ready\n"
    bare.pchlb(f"backend drain {mail} {V4.lan(11)}")
    assert f"{mail} has 1 available" in reason() and mail in reason(web, mail)
    assert "no service" in reason(V4.service(1)) and reason(web) is None
    assert bare.pchlb("ready nonsense", check=False).returncode == 2
    bare.pchlb("withdraw")
    assert "withdrawn" in reason(web)
    bare.pchlb("announce")
    bare.sysctl("ipv4/conf/lo/forwarding", 0)
    assert "forwarding" in reason(web)
    bare.ip("link set eth1 down")
    eventually(lambda: "no carrier" in reason(web))


def start_keepalived(node, folder, priority, vmac):
    base = folder / str(node.number)
    base.with_suffix(".conf").write_text(f"""
        global_defs {{
            vrrp_version 3
            script_user root
        }}
        vrrp_script pchlb {{
            script "{PCHLB} ready"
            interval 0.3
            timeout {PATIENCE:.0f}
        }}""" + "".join(f"""
        vrrp_instance {family} {{
            interface eth0
            virtual_router_id {family.version}
            priority {priority}
            advert_int 0.2
            {"use_vmac" if vmac else ""}
            virtual_ipaddress {{
                {family.lan(VIP)}
            }}
            track_script {{
                pchlb
            }}
        }}""" for family in FAMILIES) + "\n")
    with open(base.with_suffix(".log"), "w") as log:
        process = node.start(f"keepalived -n -l -P -f {base}.conf -p {base}.pid -r {base}.vrrp",
                             stdout=log, stderr=subprocess.STDOUT)
    # Only a SIGTERM ends its child too.
    node.stack.callback(process.wait, PATIENCE)
    node.stack.callback(process.terminate)


def held(node):
    """How many VIPs keepalived has given to the node."""
    lines = [line for line in node.run("ip -o addr").stdout.splitlines() if " lo " not in line]
    return sum(f" {family.lan(VIP)}/" in line for family in FAMILIES for line in lines)


@pytest.mark.parametrize("vmac", [False, True], ids=["own-mac", "vmac"])
def test_failover(stack, hook, vmac, tmp_path):
    lab = make_site(stack)
    first, second = lab.lb, lab.plug(3)
    for node, priority in ((first, 150), (second, 100)):
        lab.attach(hook, node)
        for family in FAMILIES:
            add_service(lab, node, family)
        start_keepalived(node, tmp_path, priority, vmac)

    def packets(node):
        return [item["packets"] for item in node.json("stats")["services"]]

    def serves(master, standby):
        eventually(lambda: (held(master), held(standby)) == (2, 0))
        before = packets(master)
        connections.extend(lab.connect(family, address=family.lan(VIP))
                           for family in FAMILIES for _ in range(10))
        for connection in connections:
            connection.echo(b"still there")
        assert all(now > then for now, then in zip(packets(master), before))

    connections = []
    serves(first, second)
    first.pchlb("withdraw")
    serves(second, first)
    first.pchlb("announce")
    serves(first, second)
    lab.router.ip(f"link set p{first.number} down")
    serves(second, first)


@pytest.mark.parametrize("hook, options", [
    ("xdp", "--mode dsr"), ("tc", "--mode gue --flows second-chance")])
def test_failover_between_nodes_that_are_the_backends_too(stack, hook, options, tmp_path):
    lab = make_site(stack)
    first, second = lab.backends.values()
    vips = " ".join(family.lan(VIP) for family in FAMILIES)
    sources = " ".join(family.cidr(family.lan(0)) for family in FAMILIES)
    for node, priority in ((first, 150), (second, 100)):
        lab.attach(hook, node)
        if "gue" in options:
            node.pchlb(f"agent attach eth0 --vip {vips} --from {sources}")
        for family in FAMILIES:
            node.add_service(name_of(family), options, map(family.lan, lab.backends))
        start_keepalived(node, tmp_path, priority, vmac=True)
    eventually(lambda: (held(first), held(second)) == (2, 0))
    connections = [lab.connect(family, address=family.lan(VIP))
                   for family in FAMILIES for _ in range(20)]
    first.pchlb("withdraw")
    eventually(lambda: (held(first), held(second)) == (0, 2))
    assert {int(connection.echo(bytes(1000))) for connection in connections} == set(lab.backends)
    assert all(item["packets"] for item in second.json("stats")["services"])
