# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The daemon, alone and with a peer that it syncs with."""
import pathlib
import socket
import tempfile

from rig.checks import QUICK, web
from rig.daemon import Daemon
from rig.engine import get
from rig.family import FAMILIES, V4, V6
from rig.lab import Lab
from rig.netns import eventually
from rig.pair import Node

from . import DATA, scenario

METRICS = "127.0.0.1:9344"
# An emulated machine could do little else beside checks at the usual pace of the tests.
CHECK = QUICK | {"interval": "500ms", "timeout": "10s", "fall": 2}
NAT_SOURCE = {V4: "10.0.9.8/30", V6: "fd00:9::/126"}


def folder(stack):
    return pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/run")))


@scenario
def checks_metrics_and_a_reload(stack):
    """A TCP check watches the IPv4 service, and an HTTP check the IPv6 one."""
    def config(backends):
        return {"interfaces": [{"name": "eth0", "hook": "tc"}], "metrics": METRICS, "services": [
            {"address": family.service(), "mode": "dsr", "check": CHECK | check,
             "backends": [family.lan(n) for n in backends]}
            for family, check in ((V4, {"type": "tcp", "port": 8080}),
                                  (V6, {"type": "http", "port": 8080}))]}

    def reached(family):
        return {int(lab.connect(family).backend) for _ in range(32)}

    def metric(name, family, n):
        [line] = [line for line in get(lab.lb, METRICS, path="/metrics").splitlines()
                  if line.startswith(f"pchlb_{name}{{") and f'"{family.lan(n)}"' in line]
        return float(line.split()[1])

    def listen(n):
        with lab.backends[n].entered():
            return stack.enter_context(socket.create_server((V4.lan(n), 8080), backlog=4096))

    lab = Lab(stack, backends=2)
    listeners = {n: listen(n) for n in lab.backends}
    servers = {n: web(lab, n, V6) for n in lab.backends}
    daemon = Daemon(lab.lb, folder(stack), config([11, 12]))
    for family in FAMILIES:
        eventually(lambda: reached(family) == {11, 12})
        assert metric("backend_available", family, 12) == 1
        assert metric("backend_packets_total", family, 12) > 0

    listeners[12].close()
    servers[12].answer = (503, b"unwell")
    eventually(lambda: daemon.failing() == {V4.lan(12), V6.lan(12)})
    for family in FAMILIES:
        assert reached(family) == {11} and metric("backend_available", family, 12) == 0
    connections = [lab.connect(family) for family in FAMILIES for _ in range(8)]

    listen(12)
    servers[12].answer = (200, b"well again")
    eventually(lambda: not daemon.failing())
    for family in FAMILIES:
        assert reached(family) == {11, 12}
    assert {connection.echo(b"still there?") for connection in connections} == {"11"}

    daemon.reload(config([12]))
    assert [reached(family) for family in FAMILIES] == [{12}, {12}]
    daemon.stop()
    assert [reached(family) for family in FAMILIES] == [{12}, {12}]


@scenario
def a_failover_with_sync(stack):
    """The hash gives backend 12 by then, so only synced flows can find backend 11."""
    kinds = {80: {"mode": "dsr", "flows": "track"}, 85: {"mode": "nat"},
             86: {"mode": "fullnat", "nat-source": ",".join(NAT_SOURCE.values())}}

    def services(draining):
        states = {n: "drain" if n == draining else "up" for n in lab.backends}
        return [{"address": family.service(port, proto), **kind,
                 "backends": [{"address": family.lan(n), "state": states[n]} for n in states]}
                for family in FAMILIES for port, kind in kinds.items() for proto in ("tcp", "udp")]

    def activate(n):
        lab.route_to(n)
        for host in lab.backends.values():
            host.ip(*(f"route replace {to} via {family.lan(n)}" for family in FAMILIES
                      for to in (NAT_SOURCE[family], "table 85 default")))

    def open_all():
        return [lab.connect(family, proto, port=port)
                for family in FAMILIES for port in kinds for proto in ("tcp", "udp")]

    lab, files = Lab(stack, backends=2), folder(stack)
    for n, host in lab.backends.items():
        for family in FAMILIES:
            for port in (85, 86):
                lab.servers.serve(host, family, family.lan(n), port, str(n))
            host.run(f"ip -{family.version} rule add sport 85 table 85")
    lab.router.run("ethtool -K p2 gro on tx off")
    active, standby = nodes = [
        Node(host, files, [V4.lan(2), V4.lan(3)], services(draining=12), hook,
             **{"max-flows": 2000, "max-nat-flows": 2000})
        for host, hook in ((lab.lb, "xdp"), (lab.plug(3), "tc"))]
    activate(2)
    connections = open_all()
    for node in nodes:
        node.serve(services(draining=11))
    assert {connection.echo(b"before") for connection in connections} == {"11"}
    active.flush()
    lab.router.ip("link set p2 nomaster")
    activate(3)
    assert {connection.echo(DATA[:1000]) for connection in connections} == {"11"}
    assert {connection.backend for connection in open_all()} == {"12"}
    assert standby.total("lost_total") == 0 and standby.host.drops() == {}
