# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs inside a virtual machine: what needs drivers that the build machine may lack."""
import collections
import contextlib
import ipaddress
import json
import random
import resource
import subprocess
import sys
import time
import traceback

from rig.docs import example, shell
from rig.family import FAMILIES, HOOKS, V4, V6
from rig.lab import Lab
from rig.maps import layouts_in_use
from rig.netns import ROOT, Host
from rig.servers import Connection

DATA = random.Random(1).randbytes(200_000)
SCENARIOS = []


def scenario(function):
    SCENARIOS.append(function)
    return function


def services(lab, mode, outer=None, extra=()):
    """Both families on port 80, in one command, since commands are slow here."""
    lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": family.service(), "mode": mode, **dict(extra),
         "backends": [(outer or family).lan(n) for n in lab.backends]} for family in FAMILIES]}))


def transfer(lab):
    for family in FAMILIES:
        lab.connect(family).echo(DATA)


def prefix_around(address, host_bits):
    return ipaddress.ip_network(address).supernet(host_bits)


def replug(lab):
    """Swaps in a balancer that has no interface yet."""
    lab.router.ip("link del p2")
    lab.lb = Host(lab.stack)


@scenario
def the_kernels_own_tunnels(stack):
    lab = Lab(stack, backends=1)
    backend = lab.backends[11]
    shell(backend, example("modes.md", "ip link set tunl0 up") + "ip fou add port 6080 gue -6")
    for hook in HOOKS:
        lab.attach(hook)
        for mode in ("ipip", "gue"):
            for outer in FAMILIES:
                services(lab, mode, outer)
                transfer(lab)
    assert lab.checksum_errors() == {}


@scenario
def the_agent(stack):
    lab = Lab(stack, backends=1)
    lab.attach("tc")
    lab.start_agent(lab.backends[11])
    for mode, outer in (("ipip", V6), ("gue", V4)):
        services(lab, mode, outer)
        transfer(lab)
    assert (lab.lb.drops(), lab.checksum_errors()) == ({}, {})


@scenario
def second_chance_and_upgrade(stack):
    lab = Lab(stack, backends=2)
    lab.attach("xdp")
    for host in lab.backends.values():
        lab.start_agent(host)
    services(lab, "gue", extra={"flows": "second-chance"})
    connections = [lab.connect(family) for family in FAMILIES for _ in range(6)]
    for family in FAMILIES:
        lab.lb.pchlb(f"backend drain {family.service()} {family.lan(11)}")
    lab.lb.pchlb("upgrade --max-flows 1000")
    assert {connection.echo(DATA[:20000]) for connection in connections} == {"11", "12"}


@scenario
def nat(stack):
    lab = Lab(stack, backends=1)
    for family in FAMILIES:
        lab.servers.serve(lab.backends[11], family, family.lan(11), 80, "11")
    lab.attach("xdp")
    services(lab, "fullnat")
    transfer(lab)
    for family in FAMILIES:
        Connection(lab.lb, family).echo(DATA)
    assert (lab.lb.drops(), lab.checksum_errors()) == ({}, {})


@scenario
def ranges_and_prefixes(stack):
    """Each search for these goes through several chains of the directory."""
    lab = Lab(stack, backends=3)
    lab.attach("tc")
    # How many bits of its address vary, its ports, and its backend. The last one matches best.
    pools = [(2, "443", 11), (8, "1-1000", 11), (4, "80", 12), (0, "70-90", 13)]
    for count in (2, 3, 4):
        lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": family.join(prefix_around(family.vip, host_bits), ports), "mode": "dsr",
             "backends": [family.lan(n)]}
            for family in FAMILIES for host_bits, ports, n in pools[:count]]}))
        assert {int(lab.connect(family).backend) for family in FAMILIES} == {pools[count - 1][2]}
    assert lab.lb.drops() == {}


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
def migration_from_release_0_1(stack):
    lab = Lab(stack, backends=2)
    old = [ROOT / "build/releases/0.1/build/pchlb"]
    if not old[0].exists():
        print("skipped: release 0.1 is built from git history, which this copy lacks")
        return
    lab.router.run("ethtool -K p2 gro on tx off")
    for command in ("attach eth0 --hook xdp", f"service add {V4.service()} --mode dsr",
                    f"backend add {V4.service()} {V4.lan(11)}"):
        lab.lb.run(old + command.split())
    connections = [lab.connect(V4) for _ in range(8)]
    assert {connection.echo(b"before") for connection in connections} == {"11"}
    lab.lb.pchlb(f"backend add {V4.service()} {V4.lan(12)}")
    assert layouts_in_use(lab.lb) == {2}
    assert {connection.echo(DATA[:20000]) for connection in connections} == {"11"}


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
def import_from_the_real_ipvsadm(stack):
    host = Host(stack)
    host.run("ipvsadm -R", input="""\
-A -t 198.18.0.1:80 -s wlc -p 60
-a -t 198.18.0.1:80 -r 10.0.0.11 -g -w 3
-A -u 198.18.0.1:53 -s sh -b sh-port
-a -u 198.18.0.1:53 -r 10.0.0.11:5353 -m
-A -t [2001:db8::1]:443 -s rr
-a -t [2001:db8::1]:443 -r [fd00::11]:443 -i --tun-type gue --tun-port 5555
-A -t 198.18.0.2:0 -s rr -p
-a -t 198.18.0.2:0 -r 10.0.0.12 -i
-A -f 7 -s rr
""")
    done = host.pchlb("import - --json", input=host.run("ipvsadm-save -n").stdout)
    assert "firewall-mark service '7'" in done.stderr
    assert "198.18.0.2:any/tcp" in shell(host, example("keepalived.md", "ipvsadm-save"), "/run")
    assert json.loads(done.stdout)["services"] == [
        {"address": "198.18.0.1:80/tcp", "mode": "dsr", "hash": "source", "persistence": "1m",
         "backends": [{"address": "10.0.0.11", "weight": 3}]},
        {"address": "198.18.0.1:53/udp", "mode": "nat",
         "backends": [{"address": "10.0.0.11:5353"}]},
        {"address": "198.18.0.2:any/tcp", "mode": "ipip", "hash": "source", "persistence": "6m",
         "backends": [{"address": "10.0.0.12"}]},
        {"address": "[2001:db8::1]:443/tcp", "mode": "gue", "gue-port": 5555,
         "backends": [{"address": "fd00::11"}]}], done.stdout
    for listing in ("ipvsadm -Ln --tun-info", "ipvsadm -Ln"):
        listed = host.json("import -", input=host.run(listing).stdout)["services"]
        whole = 4 if "--tun-info" in listing else 3
        assert listed[:whole] == json.loads(done.stdout)["services"][:whole], listed
    assert [(item["address"], item["backends"]) for item in listed] == [
        (item["address"], item["backends"])
        for item in host.json("import /proc/net/ip_vs")["services"]]


@scenario
def a_live_ipvs_site_and_its_import(stack):
    """The same clients reach the same backends in the same shares, before and after the move."""
    weights, flows = {11: 1, 12: 2, 13: 5, 14: 0}, 400
    lab = Lab(stack, backends=len(weights))

    def shares(family):
        return collections.Counter(
            int(lab.connect(family, source=(family.client(), next(ports))).backend)
            for _ in range(flows))

    resource.setrlimit(resource.RLIMIT_NOFILE, (8192, 8192))
    # The connections stay open, so wlc hands them out in proportion to the weights.
    ports = iter(range(20000, 30000))
    lab.lb.sysctl("ipv4/ip_forward", 1)
    lab.lb.sysctl("ipv6/conf/all/forwarding", 1)
    for family in FAMILIES:
        vip = family.join(family.vip, 80)
        lab.lb.ip(f"addr add {family.vip} dev lo")
        lab.lb.run("ipvsadm -R", input=f"-A -t {vip} -s wlc\n" + "".join(
            f"-a -t {vip} -r {family.join(family.lan(n), 80)} -g -w {weight}\n"
            for n, weight in weights.items()))
    before = [shares(family) for family in FAMILIES]
    dumps = [lab.lb.run(command).stdout for command in ("ipvsadm-save -n", "ipvsadm -Ln")]
    lab.lb.run("ipvsadm -C")
    lab.attach("tc")
    for dump in dumps:
        lab.lb.pchlb("apply -", input='{"version": 1, "services": []}')
        lab.lb.pchlb("apply -", input=lab.lb.pchlb("import -", input=dump).stdout)
        for family, wanted in zip(FAMILIES, before):
            got = shares(family)
            print("IPVS:", dict(wanted), "pchlb:", dict(got), flush=True)
            assert set(got) == set(wanted) == {11, 12, 13}
            for n, count in wanted.items():
                deviation = (count * (1 - count / flows)) ** 0.5
                assert abs(got[n] - count) < 4 * deviation, (wanted, got)


def main(path, *names):
    results = {"failures": {}, "passed": []}
    for function in [each for each in SCENARIOS if not names or each.__name__ in names]:
        print(f"{time.monotonic():.0f} s: {function.__name__}", flush=True)
        try:
            with contextlib.ExitStack() as stack:
                function(stack)
            results["passed"].append(function.__name__)
        except Exception:
            results["failures"][function.__name__] = traceback.format_exc()
    with open(path, "w") as file:
        json.dump(results, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
