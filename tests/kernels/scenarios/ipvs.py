# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Importing from the real IPVS."""
import collections
import json
import resource
import socket

from rig.docs import example, shell
from rig.family import FAMILIES
from rig.lab import Lab
from rig.netns import PATIENCE, Host
from rig.servers import NAME, receive

from . import scenario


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
         "balance": "least-connections", "backends": [{"address": "10.0.0.11", "weight": 3}]},
        {"address": "198.18.0.1:53/udp", "mode": "nat", "udp-idle": "5m",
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
        with lab.client.entered():
            socks = [stack.enter_context(socket.create_connection(
                (family.vip, 80), PATIENCE, (family.client(), next(ports)))) for _ in range(flows)]
        return collections.Counter(int(receive(sock, NAME)) for sock in socks)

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
    tried = []
    for dump in dumps:
        lab.lb.pchlb("apply -", input='{"version": 1, "services": []}')
        lab.lb.pchlb("apply -", input=lab.lb.pchlb("import -", input=dump).stdout)
        # Connections are slow here, and equal services would give equal shares.
        if (imported := lab.lb.json("save")) in tried:
            continue
        tried.append(imported)
        for family, wanted in zip(FAMILIES, before):
            got = shares(family)
            print("IPVS:", dict(wanted), "pchlb:", dict(got), flush=True)
            assert set(got) == set(wanted) == {11, 12, 13}
            for n, count in wanted.items():
                deviation = (count * (1 - count / flows)) ** 0.5
                assert abs(got[n] - count) < 4 * deviation, (wanted, got)
