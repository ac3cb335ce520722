# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Random histories of opens, closes, absences and failovers. The open sockets are the oracle."""
import random
import signal
import socket

import pytest

from rig.clock import age_flows
from rig.family import FAMILIES, V4
from rig.netns import EFFORT, PATIENCE, eventually
from rig.pair import PORT
from rig.quic import long_header, short_header
from rig.servers import NAME
from rig.sync_site import QUIC_PORT, Site, broken, listed

RECORDED, ON_CHANGE, PERSISTENT = (80, 85, 86), 81, 84
POOLS = [[11, 12], [12, 13], [13, 14], [11, 14]]
PARTITION = f"""table inet partition {{
    chain in {{ type filter hook input priority 0; tcp dport {PORT} reject with tcp reset; }}
    chain out {{ type filter hook output priority 0; tcp dport {PORT} reject with tcp reset; }}
}}"""


def established(node, ports):
    return {flow[:3] for flow in listed(node) if flow[3] == "established"
            and int(flow[0].split("/")[0].split(":")[-1]) in ports}


class History(Site):
    def __init__(self, stack, folder, seed):
        super().__init__(stack, folder, [*RECORDED, ON_CHANGE, PERSISTENT, QUIC_PORT],
                         **{"udp-idle": "15m"})
        self.rng, self.live, self.ids = random.Random(seed), {}, {}
        self.active, self.standby = self.nodes
        self.change_pool()

    def take(self, step):
        print(step.__name__, "while node", self.active.host.number, "is active")
        step()

    def change_pool(self):
        """The other backends drain, so a flow that loses its entry goes astray."""
        pool = self.rng.choice(POOLS)
        services = self.services([11, 12, 13, 14])
        for service in services:
            service["backends"] = [{"address": address, "state": "up" if n in pool else "drain"}
                                   for n, address in enumerate(service["backends"], 11)]
        for node in self.nodes:
            node.serve(services)

    def some(self):
        return [each for each in self.live if self.rng.random() < 0.3]

    def ask(self, family, *datagrams):
        """From a new port. Returns the backend."""
        sock = self.client.socket(family.af, socket.SOCK_DGRAM)
        sock.settimeout(PATIENCE)
        for data in datagrams:
            sock.sendto(data, (family.vip, QUIC_PORT))
            backend = sock.recv(9000)[:NAME]
        return backend

    def open_some(self):
        for port in (*RECORDED, ON_CHANGE, PERSISTENT) * 4:
            family, proto = self.rng.choice(FAMILIES), self.rng.choice(["tcp", "tcp", "udp"])
            connection = self.connect(family, proto, port=port)
            connection.echo(b"again")
            self.live[connection] = (family.service(port, proto), connection.client,
                                     family.lan(connection.backend))
        family, chosen = self.rng.choice(FAMILIES), self.rng.randbytes(18)
        self.ids[family, chosen] = self.ask(family, long_header(chosen), long_header(chosen))

    def close_some(self):
        for connection in self.some():
            if connection.proto == "tcp":
                self.rng.choice([connection.reset, connection.sock.close])()
                del self.live[connection]

    def use_some(self):
        assert not broken(self.some())

    def fail_over(self):
        self.active, self.standby = self.standby, self.active
        self.activate(self.active)

    def expected(self, ports):
        return {flow for connection, flow in self.live.items()
                if connection.sock.getpeername()[1] in ports}

    def agree(self):
        def learnt(node):
            return node.metrics()['pchlb_flows{table="quic"}']

        def clients(node):
            return {(each["service"], each["client"], each["backend"])
                    for each in node.host.flows("--clients")}

        return all(node.total("complete") and learnt(node) == len(self.ids)
                   and established(node, RECORDED) == self.expected(RECORDED)
                   and established(node, [ON_CHANGE]) <= self.expected([ON_CHANGE])
                   for node in self.nodes) and clients(self.a) == clients(self.b)

    def settle(self):
        try:
            eventually(self.agree)
        except AssertionError:
            for node in self.nodes:
                assert established(node, RECORDED) == self.expected(RECORDED), node.host.number
            raise
        for node in self.nodes:
            node.flush()

    def while_apart(self, may_age=True):
        """A connection can outlast a failover only if it has been synced, so those come first."""
        steps = [self.close_some, self.use_some, self.fail_over, self.close_some]
        for step in self.rng.sample(steps, self.rng.randint(1, len(steps))):
            self.take(step)
        self.open_some()
        self.close_some()
        # What was reset has then expired.
        for node in self.nodes if may_age and self.rng.random() < 0.7 else ():
            age_flows(node.host, 12)

    def lose_a_daemon(self):
        node = self.rng.choice(self.nodes)
        print("of node", node.host.number)
        node.stop(self.rng.choice([signal.SIGTERM, signal.SIGKILL]))
        self.while_apart()
        node.start()

    def stall_a_daemon(self):
        node = self.rng.choice(self.nodes)
        print("of node", node.host.number)
        node.process.send_signal(signal.SIGSTOP)
        self.stack.callback(node.process.send_signal, signal.SIGCONT)
        self.while_apart(may_age=False)
        node.process.send_signal(signal.SIGCONT)

    def partition(self):
        for node in self.nodes:
            node.host.run("nft -f -", input=PARTITION)
        eventually(lambda: not self.a.total("connected") + self.b.total("connected"), 3 * PATIENCE)
        self.while_apart()
        for node in self.nodes:
            node.host.run("nft delete table inet partition")

    def reboot_the_old_active(self):
        """Most flows then have only a copy, on the node that has taken them over."""
        self.fail_over()
        self.standby.reboot()

    def check_all(self):
        assert not broken(list(self.live))
        for (family, chosen), backend in self.ids.items():
            assert self.ask(family, short_header(chosen)) == backend


@pytest.mark.daily(1)
@pytest.mark.parametrize("seed", range(4 * EFFORT))
def test_both_nodes_hold_just_the_live_flows(stack, one_cpu, tmp_path, seed):
    """Track cannot order a reset and a packet that another CPU has had in the same tick."""
    history = History(stack, tmp_path, seed)
    history.open_some()
    absences = [history.lose_a_daemon, history.stall_a_daemon, history.partition,
                history.reboot_the_old_active]
    for absence in history.rng.sample(absences * 2, 6):
        history.settle()
        history.take(history.rng.choice([history.change_pool, history.use_some, history.fail_over]))
        history.settle()
        history.take(absence)
    history.settle()
    history.fail_over()
    history.check_all()


def test_stale_copies_keep_no_live_flow_out(stack, tmp_path):
    site = Site(stack, tmp_path, [86])
    a, b = site.a, site.b

    def fill():
        return [site.connect(V4, port=86) for _ in range(1200)]

    old = fill()
    a.flush()
    b.stop()
    for connection in old:
        connection.reset()
    age_flows(a.host, 1000)
    new = fill()
    b.start()
    eventually(lambda: len(listed(b)) == len(new) and listed(a) == listed(b))
    site.fail_over(a, b)
    assert not broken(new)
