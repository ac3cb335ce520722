# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Three balancers behind a router, with the example configurations of BIRD."""
import json
import signal

from rig.crowd import Crowd
from rig.daemon import Daemon
from rig.family import FAMILIES, V4
from rig.lab import Lab
from rig.netns import ROOT, eventually


def routes(host):
    return {route["dst"] for family in "46" for route in json.loads(
        host.run(f"ip -j -{family} route show table all").stdout) if route.get("table") == "100"}


def test_a_vip_is_routed_while_it_has_enough_backends(bare, tmp_path):
    wanted = {"interfaces": ["eth0"], "route-table": 100, "services": [
        {"address": family.service(), "mode": "dsr", "min-backends": 2,
         "backends": [family.lan(11), family.lan(12)]} for family in FAMILIES]}
    bare.ip("route add blackhole 203.0.113.0/24 table 100")
    other, vips = {"203.0.113.0/24"}, {family.vip for family in FAMILIES}
    daemon = Daemon(bare, tmp_path, wanted)
    assert routes(bare) == other | vips
    bare.pchlb(f"backend down {V4.service()} {V4.lan(11)}")
    eventually(lambda: routes(bare) == other | vips - {V4.vip})
    bare.pchlb(f"backend up {V4.service()} {V4.lan(11)}")
    eventually(lambda: routes(bare) == other | vips)
    daemon.stop(signal.SIGKILL)
    assert routes(bare) == other | vips
    bare.pchlb("withdraw")
    daemon.start()
    assert routes(bare) == other and bare.json("status")["withdrawn"]
    daemon.stop()
    bare.pchlb("announce")
    assert routes(bare) == other | vips
    bare.pchlb("detach")
    assert routes(bare) == other


def start_bird(host, text, folder):
    path = folder / f"bird{host.fd}"
    path.write_text(text)
    return host.start(f"bird -f -c {path} -s {path}.ctl")


def test_a_balancer_goes_and_backends_come_with_no_connection_broken(stack, tmp_path):
    lab, examples = Lab(stack, backends=8), ROOT / "docs/examples"
    nodes = [lab.lb, lab.plug(3), lab.plug(4)]
    for host in lab.backends.values():
        lab.start_agent(host)
    lab.router.ip(f"route del {V4.vip}")
    # Policy 1 would take a veth packet's hash from its socket, which may change it midway.
    lab.router.sysctl("ipv4/fib_multipath_hash_fields", 0x37)
    lab.router.sysctl("ipv4/fib_multipath_hash_policy", 3)

    def resolve(last, *options):
        return lab.lb.pchlb(["resolve", "-", *options], input=json.dumps({
            "version": 1, "interfaces": ["eth0"], "route-table": 100, "services": [{
                "address": V4.service(), "mode": "gue", "flows": "second-chance",
                "check": {"type": "tcp", "via": "vip", "interval": "500ms", "timeout": "5s"},
                "backends": [V4.lan(n) for n in range(11, last + 1)]}]})).stdout

    def hops():
        listed = json.loads(lab.router.run(f"ip -j route show {V4.vip}").stdout)
        return {hop["gateway"] for route in listed for hop in route.get("nexthops", [route])}

    daemons = [Daemon(node, tmp_path, resolve(14)) for node in nodes]
    start_bird(lab.router, (examples / "bird-router.conf").read_text(), tmp_path)
    for node in nodes:
        start_bird(node, (examples / "bird.conf").read_text().replace(
            "10.0.0.2;", f"{V4.lan(node.number)};"), tmp_path)
    eventually(lambda: len(hops()) == 3, timeout=60)
    crowd = Crowd(lab, V4)
    crowd.live(1000)
    assert all(node.json("stats")["services"][0]["packets"] > 500 for node in nodes)

    grown = resolve(18, "--from", daemons[0].path)
    for daemon in daemons:
        daemon.reload(grown)
        crowd.live()
    nodes[2].pchlb("withdraw")
    eventually(lambda: len(hops()) == 2, timeout=30)
    nodes[2].ip("link set eth0 down")
    crowd.live(1000)
    nodes[2].ip("link set eth0 up", f"route add default via {V4.lan(1)}")
    eventually(lambda: not daemons[2].failing())
    nodes[2].pchlb("announce")
    eventually(lambda: len(hops()) == 3, timeout=60)
    crowd.live(1000)
    crowd.stop()
    crowd.use_all()
    assert (crowd.broken, crowd.failed) == ([], [])
    assert {connection.backend for connection in crowd.open} == set(map(str, lab.backends))
    assert len({node.json("status")["fingerprint"] for node in nodes}) == 1


def test_commands_keep_the_routes_right_without_the_daemon(bare, tmp_path):
    def config(numbers, table=100):
        return {"interfaces": ["eth0"], "route-table": table, "services": [
            {"address": family.join(family.far(n), 80), "mode": "dsr", "backends": [family.lan(11)]}
            for family in FAMILIES for n in numbers]}

    def vips(*numbers):
        return {family.far(n) for family in FAMILIES for n in numbers}

    def change(command, n, backend=True):
        for family in FAMILIES:
            bare.pchlb(f"{command} {family.join(family.far(n), 80)} {family.lan(11) * backend}")

    daemon = Daemon(bare, tmp_path, config([1, 2, 3]))
    daemon.stop()
    daemon.write(config([1, 2, 4]))
    bare.pchlb(f"apply {daemon.path} --dry-run")
    assert routes(bare) == vips(1, 2, 3)
    bare.pchlb(f"apply {daemon.path}")
    assert routes(bare) == vips(1, 2)
    change("service del", 2, backend=False)
    assert routes(bare) == vips(1)
    change("backend down", 1)
    assert routes(bare) == set()
    change("backend up", 1)
    assert routes(bare) == vips(1)
    change("backend down", 1)
    daemon.write(config([1], table=101))
    bare.pchlb(f"apply {daemon.path}")
    assert routes(bare) == set()
