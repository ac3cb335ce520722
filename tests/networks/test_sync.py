# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Two daemons that sync, real connections, and failovers between them.

The router sends the VIPs to the active node, and the backends send it their replies in the NAT
modes. The other node's cable is pulled.
"""
import signal
import time

import pytest

from rig.family import FAMILIES, V4, V6
from rig.lab import Lab
from rig.netns import eventually
from rig.pair import Node

NAT_SOURCE = {V4: "10.0.9.8/30", V6: "fd00:9::/126"}
KINDS = {
    80: {"mode": "dsr"},
    81: {"mode": "dsr", "flows": "on-change"},
    82: {"mode": "gue", "flows": "on-change"},
    83: {"mode": "ipip"},
    84: {"mode": "dsr", "flows": "stateless", "persistence": "5m"},
    85: {"mode": "nat"},
    86: {"mode": "fullnat", "nat-source": ",".join(NAT_SOURCE.values())},
}
NAT_PORTS = (85, 86)


class Site(Lab):
    def __init__(self, stack, folder, ports, hook="tc", over=V4, nodes=2, **options):
        super().__init__(stack, backends=4)
        self.ports, self.options = ports, options
        for host in self.backends.values():
            if {82, 83} & set(ports):
                self.start_agent(host)
            for family in FAMILIES:
                for port in set(ports) - {80}:
                    self.servers.serve(host, family, family.lan(host.number) if port in NAT_PORTS
                                       else family.vip, port, str(host.number))
                host.run(f"ip -{family.version} rule add sport 85 table 85")
        hosts = [self.lb, *map(self.plug, range(3, 2 + nodes))]
        peers = [over.lan(host.number) for host in hosts]
        for host in hosts:
            host.ip(*(f"route add blackhole {prefix}" for prefix in NAT_SOURCE.values()))
        for host in hosts if hook == "xdp" else ():
            self.router.run(f"ethtool -K p{host.number} gro on tx off")
        self.nodes = [Node(host, folder, peers, self.services([12, 13]), hook,
                           **{"max-flows": 20000, "max-nat-flows": 2000}) for host in hosts]
        self.a, self.b = self.nodes[:2]
        self.activate(self.a)

    def services(self, backends, **more):
        return [{"address": family.service(port, proto), **KINDS[port], **self.options, **more,
                 "backends": [family.lan(n) for n in backends]}
                for family in FAMILIES for port in self.ports for proto in ("tcp", "udp")]

    def activate(self, node):
        n = node.host.number
        self.route_to(n)
        for host in self.backends.values():
            host.ip(*(f"route replace {to} via {family.lan(n)}" for family in FAMILIES
                      for to in (NAT_SOURCE[family], "table 85 default")))

    def fail_over(self, old, new):
        old.flush()
        self.router.ip(f"link set p{old.host.number} nomaster")
        self.activate(new)

    def plug_in(self, node):
        self.router.ip(f"link set p{node.host.number} master lan")

    def open(self, count=12):
        return [self.connect(family, proto, port=port) for family in FAMILIES for port in self.ports
                for proto in ["tcp"] * count + ["udp"] * (count // 3)]


def broken(connections):
    def works(connection):
        backend = connection.backend
        try:
            return connection.echo(b"still there?") == backend
        except OSError:
            return False

    return next(([c.sock, c.backend] for c in connections if not works(c)), None)


def listed(node):
    return {(flow["service"], flow["client"], flow["backend"], flow["state"])
            for flow in node.host.flows()}


@pytest.mark.parametrize("hook, over", [("xdp", V4), ("tc", V6)], ids=str)
def test_a_change_a_failover_and_failing_back_after_a_reboot(stack, tmp_path, hook, over):
    site = Site(stack, tmp_path, KINDS, hook, over)
    a, b = site.a, site.b
    old = site.open()
    # The new backend sorts first, so a node that starts from this file derives other slots.
    for node in (a, b):
        node.serve(site.services([11, 12, 13, 14]))
    new = site.open()
    assert {c.backend for c in new} == {"11", "12", "13", "14"}
    # These stay silent until the end, so with on-change only the base knows where they are.
    silent, busy = old[::2], old[1::2] + new
    assert not broken(busy)
    b.flush()
    site.fail_over(a, b)
    assert not broken(busy)
    busy += site.open(6)

    a.reboot()
    site.plug_in(a)
    eventually(lambda: a.total("complete"))
    site.fail_over(b, a)
    assert not broken(busy + silent)
    assert a.total("lost_total") == 0 and a.host.drops() == b.host.drops() == {}


def test_without_sync_the_same_steps_break_connections(stack, tmp_path):
    site = Site(stack, tmp_path, [80])
    site.b.stop()
    connections = site.open()
    site.b.host.pchlb(f"backend add {V4.service()} {V4.lan(11)} {V4.lan(14)}")
    site.b.host.pchlb(f"backend drain {V4.service()} {V4.lan(12)}")
    site.activate(site.b)
    assert broken(connections)


def test_nodes_whose_pools_differ(stack, tmp_path):
    site = Site(stack, tmp_path, [80, 81, 86], **{"tcp-idle": "7s", "udp-idle": "7s"})
    a, b = site.a, site.b
    a.serve(site.services([12, 13, 14]))
    connections = site.open()
    a.flush()
    assert b.total("lost_total", "not-configured") > 0 and "the same file" in b.log()
    # It asks again for what it could not store. Its table will never be that of the other node.
    b.serve(site.services([11, 12, 13, 14], seed=7))
    # The bases lapse, and only the active node renews the flows.
    until = time.monotonic() + 11
    while time.monotonic() < until:
        assert not broken(connections)
        time.sleep(0.2)
    connections += site.open()
    assert not broken(connections)
    site.fail_over(a, b)
    assert not broken(connections)


def test_a_standby_gets_back_the_flows_of_a_backend_that_it_removed_for_a_while(stack, tmp_path):
    site = Site(stack, tmp_path, [86])
    connections = site.open()
    site.a.flush()
    for backends in ([12], [12, 13]):
        site.b.serve(site.services(backends))
    eventually(lambda: listed(site.b) == listed(site.a), 30)
    site.fail_over(site.a, site.b)
    assert not broken(connections)


def test_an_entry_keeps_its_slot_watched_on_a_node_that_saw_no_change(stack, tmp_path):
    site = Site(stack, tmp_path, [81], **{"tcp-idle": "7s", "udp-idle": "7s"})
    a, b = site.a, site.b
    b.stop()
    b.host.pchlb("detach")
    connections = site.open(30)
    for node in (a, b):
        node.write(node.config | {"services": site.services([12, 13, 14])})
    a.reload()
    eventually(lambda: not broken(connections) and '"past"' not in a.host.pchlb(
        "save --json").stdout, timeout=60)
    b.start()
    eventually(lambda: not broken(connections) and b.total("complete"))
    site.fail_over(a, b)
    assert "has taken the past tables" not in b.log() and not broken(connections)


def test_three_nodes_and_a_switch_to_on_change(stack, tmp_path):
    site = Site(stack, tmp_path, [80], nodes=3)
    a, b, c = site.nodes
    connections = site.open()
    for node in site.nodes:
        node.serve(site.services([12, 13, 14]))
        node.serve(site.services([12, 13, 14], flows="on-change"))
    connections += site.open()
    # The switch itself leaves no past table.
    for node in site.nodes:
        node.serve(site.services([11, 12, 13, 14], flows="on-change"))
    c.reboot()
    eventually(lambda: c.total("complete") == 2)
    site.fail_over(a, c)
    assert "has taken the past tables" in c.log() and not broken(connections)


def test_closing_upgrading_and_a_stalled_peer(stack, tmp_path):
    site = Site(stack, tmp_path, [80, 86])
    a, b = site.a, site.b
    connections = site.open()
    assert not broken(connections)
    a.flush()
    assert listed(a) == listed(b) and len(listed(b)) == len(connections)
    b.flush()
    assert b.total("sent_total") == 0

    for connection in connections[::2]:
        connection.sock.close()
    closed = sum(c.proto == "tcp" for c in connections[::2])
    eventually(lambda: [flow[3] for flow in listed(b)].count("closing") == closed)

    connections = connections[1::2]
    for node in (a, b):
        node.host.pchlb("upgrade --max-flows 30000")
    connections += site.open()
    assert not broken(connections)
    eventually(lambda: listed(a) == listed(b))

    snapshots = a.total("snapshots_total")
    b.process.send_signal(signal.SIGSTOP)
    connections += site.open()
    eventually(lambda: not a.total("connected"), timeout=30)
    assert a.total("lag_seconds") > 9
    b.process.send_signal(signal.SIGCONT)
    site.fail_over(a, b)
    assert a.total("snapshots_total") > snapshots and not broken(connections)
    a.stop()
    b.stop()


def test_a_rebooted_node_is_not_ready_until_it_has_the_flows(stack, tmp_path):
    site = Site(stack, tmp_path, [80])
    site.a.process.send_signal(signal.SIGSTOP)
    stack.callback(site.a.process.send_signal, signal.SIGCONT)
    site.b.reboot()
    assert "waits for its peers' flows" in site.b.host.pchlb("ready", check=False).stderr
    site.a.process.send_signal(signal.SIGCONT)
    eventually(lambda: site.b.host.pchlb("ready", check=False).returncode == 0, timeout=30)
    assert site.b.total("complete") == 1
