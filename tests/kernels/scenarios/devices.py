# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Kinds of interface whose drivers the build machine may lack."""
import subprocess

from rig.dumps import status_while_links_go
from rig.family import FAMILIES, HOOKS, V4, V6
from rig.lab import Lab
from rig.netns import Host
from rig.servers import Connection

from . import DATA, scenario, services, transfer


def replug(lab):
    """Swaps in a balancer that has no interface yet."""
    lab.router.ip("link del p2")
    lab.lb = Host(lab.stack)


@scenario
def vlans(stack):
    """Clients arrive on VLAN 10, and the backends are on VLAN 20."""
    lab = Lab(stack, backends=1)
    replug(lab)
    lab.router.ip(f"link add p2 up type veth peer name eth0 netns {lab.lb.path}",
                  "link add link p2 name p2.10 up type vlan id 10",
                  "link add link p2 name p2.20 up master lan type vlan id 20")
    lab.lb.ip("link set eth0 up", "link add link eth0 name eth0.10 up type vlan id 10",
              "link add link eth0 name eth0.20 type vlan id 20")
    lab.configure(lab.lb, 2, "eth0.20")
    for family in FAMILIES:
        lab.lb.ip(f"addr add {family.cidr(family.far(2))} dev eth0.10")
        lab.router.ip(f"addr add {family.cidr(family.far(1))} dev p2.10",
                      f"route replace {family.vip} via {family.far(2)}")
    lab.start_agent(lab.backends[11])
    for hook in HOOKS:
        lab.attach(hook)
        for offload, mode in (("on", "dsr"), ("off", "ipip"), ("off", "dsr"), ("on", "ipip")):
            for host, name in ((lab.router, "p2"), (lab.lb, "eth0")):
                host.run(f"ethtool -K {name} rxvlan {offload} txvlan {offload}")
            services(lab, mode)
            print("VLANs:", hook, mode, "with offload", offload, flush=True)
            transfer(lab)
            lab.client.run(f"ping -c 1 -W 30 {V4.vip}")
    # The replies to a client on the balancer itself arrive with a tag.
    lab.servers.serve(lab.backends[11], V4, V4.lan(11), 81, "11")
    lab.lb.ip(f"addr add {V4.vip} dev lo")
    lab.lb.add_service(V4.service(81), "--mode fullnat", [V4.lan(11)])
    assert Connection(lab.lb, V4, port=81).echo(DATA) == "11"
    lab.lb.pchlb(f"service del {V4.service(81)}")
    lab.lb.pchlb("attach eth0.10")
    lab.lb.pchlb("detach eth0")
    transfer(lab)


@scenario
def a_bond(stack):
    lab = Lab(stack, backends=1)
    replug(lab)
    for host in (lab.router, lab.lb):
        host.ip("link add bond type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100")
    for n in (0, 1):
        lab.router.ip(f"link add leg{n} type veth peer name eth{n} netns {lab.lb.path}",
                      f"link set leg{n} master bond")
        lab.lb.ip(f"link set eth{n} master bond")
        lab.router.run(f"ethtool -K leg{n} gro on tx off")
    lab.router.ip("link set bond up master lan")
    lab.configure(lab.lb, 2, "bond")
    # XDP runs on the members, which do not forward.
    for version in (4, 6):
        lab.lb.sysctl(f"ipv{version}/conf/bond/forwarding", 1)
    lab.start_agent(lab.backends[11])
    for hook, chosen in (("auto", "xdp"), ("xdp-generic",) * 2, ("tc",) * 2):
        assert chosen in lab.lb.pchlb(f"attach bond --hook {hook}").stdout
        for mode in ("dsr", "gue"):
            services(lab, mode)
            transfer(lab)
        counters = lab.lb.counters()
        packets = sum(item["packets"] for item in lab.lb.json("stats")["services"])
        assert hook != "auto" or counters.get("assisted", 0) < packets / 4, (counters, packets)


@scenario
def a_vrf(stack):
    """The main table has no route at all."""
    lab = Lab(stack, backends=1)
    lab.lb.sysctl("ipv4/ip_forward", 1)
    lab.lb.sysctl("ipv6/conf/all/forwarding", 1)
    lab.lb.ip("addr flush dev eth0", "link add red up type vrf table 7", "link set eth0 master red",
              *(command for family in FAMILIES for command in (
                  f"addr add {family.cidr(family.lan(2))} dev eth0",
                  f"route add default via {family.lan(1)} vrf red")))
    lab.start_agent(lab.backends[11])
    for family in FAMILIES:
        lab.servers.serve(lab.backends[11], family, family.lan(11), 80, "11")
    for hook, modes in (("xdp", ("ipip", "fullnat")), ("tc", ("dsr",))):
        lab.attach(hook)
        for mode in modes:
            lab.lb.pchlb("apply -", input='{"version": 1, "services": []}')
            services(lab, mode)
            transfer(lab)
        lab.client.run(f"ping -c 1 -W 30 {V4.vip}")
    assert lab.lb.drops() == {} and "problem" not in lab.lb.pchlb("doctor").stdout


@scenario
def native_xdp_on_virtio_net(stack):
    lab = Lab(stack, backends=1)
    replug(lab)
    for name, host in (("eth0", lab.lb), ("eth1", lab.router)):
        subprocess.run(["ip", "link", "set", name, "netns", host.path], check=True)
    lab.router.ip("link set eth1 up master lan")
    lab.configure(lab.lb, 2, "eth0")
    lab.start_agent(lab.backends[11])
    assert "hook xdp\n" in lab.lb.pchlb("attach eth0").stdout
    for mode, outer in (("dsr", None), ("ipip", V6), ("gue", V4)):
        services(lab, mode, outer)
        transfer(lab)
    packets = sum(item["packets"] for item in lab.lb.json("stats")["services"])
    assert lab.lb.counters().get("assisted", 0) < packets / 4 and lab.checksum_errors() == {}
    lab.lb.pchlb("attach eth0 --hook tc")
    transfer(lab)
    assert "pchlb attach eth0 --hook xdp" in lab.lb.pchlb("doctor").stdout


@scenario
def links_go_during_a_dump(stack):
    said = status_while_links_go(Host(stack))
    assert "a124 (tc)" in said, said
