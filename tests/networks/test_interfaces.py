# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The daemon follows interfaces as they come and go."""
import json
import re
import socket

from rig.daemon import Daemon
from rig.engine import get
from rig.family import FAMILIES
from rig.lab import Lab
from rig.maps import maps_of, memory_of
from rig.netns import Host, eventually

METRICS = "127.0.0.1:9344"


def plug(lb, peer, name, n):
    """The addresses come only after the daemon has had its chance to attach."""
    lb.ip(f"link add {name} up type veth peer name eth0 netns {peer.path}")
    peer.ip("link set eth0 up")
    eventually(lambda: "pchlb" in lb.run(f"tc filter show dev {name} ingress").stdout)
    for host, device, last in ((lb, name, 1), (peer, "eth0", 2)):
        host.ip(f"addr add 10.0.{n}.{last}/24 dev {device}",
                f"addr add fd00:{n}::{last}/64 dev {device}")
    peer.ip(f"route add default via 10.0.{n}.1", f"route add default via fd00:{n}::1")


def attached(lb):
    return {name: int(value) for name, value in re.findall(
        r'^pchlb_interface_attached{interface="(.*)"} (\d)', get(lb, METRICS, path="/metrics"),
        re.M)}


def connects(client, family):
    with client.entered(), socket.socket(family.af) as sock:
        sock.settimeout(0.3)
        return sock.connect_ex((family.vip, 80)) == 0


def test_interfaces_that_come_and_go(stack, tmp_path):
    lb, client, backend = Host(stack), Host(stack), Host(stack)
    server = backend.socket(socket.AF_INET6, socket.SOCK_STREAM)
    server.bind(("::", 80))
    server.listen(1000)

    def works():
        for family in FAMILIES:
            eventually(lambda: connects(client, family))

    def is_announced():
        return FAMILIES[0].vip in lb.run("ip route show table all").stdout

    daemon = Daemon(lb, tmp_path, {
        "interfaces": ["front", "br-*"], "metrics": METRICS, "route-table": 100, "services": [
            {"address": family.service(), "mode": "fullnat", "backends": [address]}
            for family, address in zip(FAMILIES, ("10.0.2.2", "fd00:2::2"))]})
    assert "interface front is missing" in daemon.log() and not is_announced()
    assert attached(lb) == {"front": 0, "br-*": 0}
    plug(lb, client, "front", 1)
    plug(lb, backend, "br-1", 2)
    works()
    assert attached(lb) == {"front": 1, "br-*": 1} and is_announced()

    # What a command has changed outlasts even the last interface.
    lb.pchlb("service add 198.18.0.9:81 --mode dsr")
    lb.ip("link del front")
    eventually(lambda: daemon.log().count("interface front is missing") == 2)
    assert "interface-missing" in lb.pchlb("doctor --json", check=False).stdout
    lb.ip("link del br-1")
    eventually(lambda: not is_announced())
    assert attached(lb) == {"front": 0, "br-*": 0}
    plug(lb, backend, "br-2", 2)
    plug(lb, client, "front", 1)
    works()
    assert len(lb.json("status")["services"]) == 3
    assert "interface-missing" not in lb.pchlb("doctor --json", check=False).stdout

    # One that a command has detached stays so, while one that is renamed to match is attached.
    lb.pchlb("detach front")
    lb.ip("link add spare type bridge", "link set spare name br-3")
    eventually(lambda: "attached to br-3" in daemon.log())
    assert attached(lb) == {"front": 0, "br-*": 1}
    lb.pchlb("detach")
    eventually(lambda: "has been detached" in daemon.log())
    daemon.reload()
    works()
    assert len(lb.json("status")["services"]) == 2
    daemon.stop()


def test_an_interface_that_gets_its_address_after_the_start(stack, tmp_path, family):
    def has_stored_source():
        """Packets need it on a kernel whose route lookup tells no source."""
        with memory_of(maps_of(lab.lb)["pchlb_backends"]) as backends:
            return backends.find(socket.inet_pton(family.af, family.lan(2))) >= 0

    lab = Lab(stack, backends=0)
    server = lab.add_backend(prepare=False).socket(family.af, socket.SOCK_STREAM)
    server.bind((family.lan(11), 80))
    server.listen(1000)
    lab.lb.ip("addr flush dev eth0 scope global")
    daemon = Daemon(lab.lb, tmp_path, {"interfaces": ["eth0"], "services": [
        {"address": family.service(), "mode": "fullnat", "backends": [family.lan(11)]}]})
    assert not has_stored_source()
    lab.lb.ip(f"addr add {family.cidr(family.lan(2))} dev eth0",
              f"route replace default via {family.lan(1)}")
    eventually(has_stored_source)
    eventually(lambda: connects(lab.client, family))
    daemon.stop()


def test_apply_takes_patterns(stack):
    def apply(*interfaces):
        return lb.pchlb("apply -", check=False, input=json.dumps(
            {"version": 1, "interfaces": interfaces, "services": []}))

    lb = Host(stack)
    lb.ip(*(f"link add {name} type bridge" for name in ("br-1", "br-2", "other")))
    assert "no interface matches 'l?'" in apply("l?").stderr
    assert "there is no interface 'gone'" in apply("br-*", "gone").stderr
    done = apply("br-*", "b*", {"name": "br-2", "hook": "xdp-generic"}, "none*")
    assert done.returncode == 0 and "no interface matches 'none*'" in done.stderr
    assert lb.json("save")["interfaces"] == [
        {"name": "br-1", "hook": "tc"}, {"name": "br-2", "hook": "xdp-generic"}]
