# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The pair of docs/sync.md, with its nat-source in the backends' subnet."""
import ipaddress
import textwrap

from rig.daemon import Daemon
from rig.docs import example, shell
from rig.family import V4
from rig.lab import Lab
from rig.netns import eventually

VIP = "198.18.0.2"


def move_addresses(lab, old, new):
    """As VRRP does, but that the neighbours forget where it would tell them."""
    sources = list(ipaddress.ip_network("10.0.0.200/30"))
    if old:
        old.ip("link set eth0 down")
    new.ip(*(f"addr add {source}/32 dev eth0" for source in sources))
    lab.router.ip(f"route replace {VIP} via {V4.lan(new.number)}")
    for host in lab.backends.values():
        host.ip("neigh flush dev eth0")


def test_the_pair(stack, tmp_path):
    lab = Lab(stack, backends=2)
    for host in lab.backends.values():
        lab.servers.serve(host, V4, V4.lan(host.number), 80, str(host.number))
    shell(lab.lb, example("sync.md", "(umask").replace("/etc", str(tmp_path)))
    file = example("sync.md", "version: 1").replace("/etc", str(tmp_path)) + textwrap.indent(
        example("sync.md", "- address"), "  ")
    first, second = (Daemon(host, tmp_path, file) for host in (lab.lb, lab.plug(3)))
    move_addresses(lab, None, first.host)
    connections = [lab.connect(V4, address=VIP) for _ in range(20)]
    eventually(lambda: [flow["state"] for flow in second.host.flows()] == ["established"] * 20)
    move_addresses(lab, first.host, second.host)
    for connection in connections:
        connection.echo(b"still there?")
    assert "sync: has the flows of 10.0.0.2" in second.log() and "warning" not in second.log()
