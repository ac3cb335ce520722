# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""TCP's states one by one, with a pool change at each. Both ends are real sockets."""
import contextlib
import itertools
import mmap
import multiprocessing
import os
import select
import socket
import struct
import time

import pytest
from scapy.layers.inet import TCP

from rig.family import FAMILIES, HOOKS
from rig.lab import BALANCER, Lab
from rig.clock import age_flows
from rig.netns import PATIENCE, eventually
from rig.wire import ip

KINDS = [("ipip", "track"), ("ipip", "on-change"), ("gue", "second-chance"),
         ("nat", "track"), ("fullnat", "track")]
A, B = 11, 12
TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_QUEUE_SEQ, TCP_SEND_QUEUE, REPAIR_OFF_QUIETLY = 19, 20, 21, 2, -1
TCP_CLOSE = 7
# Each is outside the window: just before it, a little before it, and far from it.
STRAY_OFFSETS = [-2, -5000, 1 << 30]


class Net:
    """Two backends, of which the hash chooses one at a time."""

    def __init__(self, stack, mode, flows, family, hook):
        self.mode, self.flows, self.family = mode, flows, family
        self.lab, self.service = Lab(stack, backends=0), family.service()
        self.lb, self.client, self.ports = self.lab.lb, self.lab.client, itertools.count(20000)
        self.is_nat = mode.endswith("nat")
        self.listeners = {}
        for n in (A, B):
            self.add_backend(n)
        if self.is_nat:
            self.lb.sysctl("ipv4/ip_forward", 1)
            self.lb.sysctl("ipv6/conf/all/forwarding", 1)
        self.lab.attach(hook, options="--max-flows 1024 --max-nat-flows 1024")
        self.lb.add_service(self.service, f"--mode {mode} --flows {flows}", map(family.lan, (A, B)))

    def add_backend(self, n):
        host, family = self.lab.add_backend(prepare=False), self.family
        if self.is_nat:
            host.sysctl("ipv4/conf/all/accept_redirects", 0)
            host.sysctl("ipv4/conf/eth0/accept_redirects", 0)
            host.sysctl("ipv6/conf/eth0/accept_redirects", 0)
            host.ip(f"route add {family.client()} via {family.lan(BALANCER)}")
        else:
            self.lab.start_agent(host, "--prepare")
        # Native XDP on a veth cannot tell that a checksum is yet to be finished.
        host.run("ethtool -K eth0 tx off")
        listener = host.socket(family.af, socket.SOCK_STREAM)
        listener.bind(("", 80))
        listener.listen()
        self.listeners[listener] = n

    def choose(self, n):
        self.lb.pchlb(f"backend up {self.service} {self.family.lan(n)}")
        self.lb.pchlb(f"backend drain {self.service} {self.family.lan(A + B - n)}")

    def dial(self, port=None, address=None):
        sock = self.client.socket(self.family.af, socket.SOCK_STREAM)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("", port or next(self.ports)))
        sock.setblocking(False)
        sock.connect_ex((address or self.family.vip, 80))
        sock.settimeout(PATIENCE)
        return sock

    def accept(self):
        """The server's socket, and its backend."""
        [listener] = select.select(list(self.listeners), [], [], PATIENCE)[0]
        sock = self.lab.stack.enter_context(listener.accept()[0])
        sock.settimeout(PATIENCE)
        return sock, self.listeners[listener]

    def connect(self, backend, port=None, address=None):
        client = self.dial(port, address)
        server, n = self.accept()
        assert n == backend
        talk(client, server)
        return client, server

    def states(self, backend, port=None):
        rows = self.lab.backends[backend].run("ss -Htan sport = :80").stdout.splitlines()
        return [row.split()[0] for row in rows
                if self.mode == "fullnat" or not port or row.split()[4].endswith(f":{port}")]

    @contextlib.contextmanager
    def losing(self, chain, match):
        """Drops segments at the client, and gives a function that waits for the first."""
        def has_lost():
            return "packets 0" not in self.client.run("nft list table inet loss").stdout

        self.client.run("nft -f -", input=f"""table inet loss {{ chain loss {{
            type filter hook {chain} priority 0; {match} counter drop; }}; }}""")
        try:
            yield lambda: eventually(has_lost)
        finally:
            self.client.run("nft delete table inet loss")

    def stray(self, client, flags, offset):
        """Sends a segment with the connection's ports, and waits until the balancer has had it."""
        def packets():
            return self.lb.json("stats")["services"][0]["packets"]

        before, family = packets(), self.family
        segment = TCP(sport=port_of(client), dport=80, flags=flags,
                      seq=(next_seq(client) + offset) % 2**32)
        with self.client.socket(family.af, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
            raw.sendto(bytes(ip(family) / segment)[family.header:], (family.vip, 0))
        eventually(lambda: packets() > before)

    def age(self, seconds):
        age_flows(self.lb, seconds)


def port_of(sock):
    return sock.getsockname()[1]


def next_seq(sock):
    sock.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    sock.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR_QUEUE, TCP_SEND_QUEUE)
    seq = sock.getsockopt(socket.IPPROTO_TCP, TCP_QUEUE_SEQ)
    sock.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, REPAIR_OFF_QUIETLY)
    return seq


def unacknowledged(sock):
    return struct.unpack_from("I", sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 28), 24)[0]


def tell(sender, receiver):
    sender.sendall(b"word")
    assert receiver.recv(9) == b"word"
    eventually(lambda: not unacknowledged(sender))


def talk(one, other):
    tell(one, other)
    tell(other, one)


def half_close(closer, other):
    closer.shutdown(socket.SHUT_WR)
    assert other.recv(9) == b""
    eventually(lambda: not unacknowledged(closer))


def close(first, second):
    half_close(first, second)
    half_close(second, first)
    first.close()
    second.close()


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def cases(kinds):
    """Between them, the kinds meet every hook in both families."""
    return [pytest.param((*kind, family, HOOKS[(KINDS.index(kind) + turn) % len(HOOKS)]),
                         id=f"{'-'.join(kind)}-{family}")
            for kind in kinds for turn, family in enumerate(FAMILIES)]


@pytest.fixture
def net(stack, request):
    net = Net(stack, *request.param)
    if net.flows == "on-change":
        # So that connections to A have entries. The manual says what one without gives up.
        net.choose(B)
        net.age(1000)
    net.choose(A)
    return net


def in_kinds(wanted=lambda mode, flows: True):
    return pytest.mark.parametrize("net", cases([kind for kind in KINDS if wanted(*kind)]),
                                   indirect=True)


@in_kinds()
def test_a_lost_syn_ack(net):
    """Both ends repeat their segments, so each backend may come to have a half-open socket."""
    with net.losing("input", "tcp sport 80") as lost:
        client = net.dial()
        lost()
        net.choose(B)
        if net.flows == "second-chance":
            eventually(lambda: "SYN-RECV" in net.states(B))
            net.choose(A)
    server, _ = net.accept()
    for backend in (A, B):
        net.choose(backend)
        talk(client, server)


@in_kinds()
def test_a_lost_ack_of_the_handshake(net):
    """The backend repeats its SYN-ACK after up to 32 seconds, and conntrack waits for 60."""
    with net.losing("output", "tcp flags == ack") as lost:
        client = net.dial()
        lost()
        net.choose(B)
        net.age(55)
    client.sendall(b"word")
    server, backend = net.accept()
    assert (backend, server.recv(9)) == (A, b"word")
    talk(client, server)


@in_kinds()
def test_half_closed_connections(net):
    download, upload = net.connect(A), net.connect(A)[::-1]
    for closer, other in (download, upload):
        half_close(closer, other)
    net.choose(B)
    for _ in range(2):
        net.age(110)
        for closer, other in (download, upload):
            tell(other, closer)
    for closer, other in (download, upload):
        half_close(other, closer)
    eventually(lambda: set(net.states(A)) == {"LISTEN", "TIME-WAIT"})


@in_kinds()
def test_stray_segments(net):
    strays = list(itertools.product(["R", "RA", "FA", "S", "A"], STRAY_OFFSETS))
    connections = [net.connect(A) for _ in range(len(strays) + 1)]
    net.choose(B)
    for (client, _), stray in zip(connections, strays):
        net.stray(client, *stray)
    for flags in ("A", "FA", "R", "S"):
        net.stray(connections[-1][0], flags, STRAY_OFFSETS[-1])
    for _ in range(2):
        net.age(200)
        for client, server in connections:
            talk(server, client)


@in_kinds()
def test_real_ends_arrive_and_do_not_hold_up_a_drain(net):
    aborted, closed, half_closed = (net.connect(A) for _ in range(3))
    net.choose(B)
    reset(aborted[0])
    with pytest.raises(ConnectionResetError):
        aborted[1].recv(9)
    close(*closed)
    half_close(*half_closed)
    if net.flows != "second-chance":
        printed = net.lb.pchlb(f"backend drain {net.service} {net.family.lan(A)} --wait "
                               "--quiet 4s --timeout 20s").stdout
        assert "0 flows left" in printed
    tell(*half_closed[::-1])


@in_kinds()
def test_time_wait_acknowledges_a_repeated_fin(net):
    client, server = net.connect(A)
    half_close(server, client)
    server.close()
    with net.losing("input", "tcp sport 80") as lost:
        client.shutdown(socket.SHUT_WR)
        lost()
        net.choose(B)
        net.age(25)
    eventually(lambda: client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] == TCP_CLOSE)
    assert net.client.snmp()["TcpOutRsts"] == 0
    assert [host.snmp()["TcpOutRsts"] for host in net.lab.backends.values()] == [0, 0]


@in_kinds()
def test_reused_ports(net):
    ends = [lambda client, server: close(server, client),
            lambda client, server: reset(client), lambda client, server: reset(server)]
    ports = []
    for end in ends:
        client, server = net.connect(A)
        ports.append(port_of(client))
        end(client, server)
        client.close()
    assert "TIME-WAIT" in net.states(A, ports[0])
    net.choose(B)
    connections = [net.connect(B, port) for port in ports]
    net.choose(A)
    for connection in connections:
        talk(*connection)


@in_kinds(lambda mode, flows: flows == "second-chance")
def test_a_backend_that_missed_the_end_of_a_connection(net):
    client, _ = net.connect(A)
    port = port_of(client)
    with net.losing("output", "tcp dport 80") as lost:
        reset(client)
        lost()
    # The backends share a kernel, so only its clock sets their sequence numbers apart.
    time.sleep(0.1)
    net.choose(B)
    connection = net.connect(B, port)
    net.choose(A)
    talk(*connection)


@in_kinds(lambda mode, flows: mode.endswith("nat"))
def test_a_port_is_reused_after_an_end_that_was_lost(net):
    client, _ = net.connect(A)
    port = port_of(client)
    with net.losing("output", "tcp dport 80") as lost:
        reset(client)
        lost()
    net.choose(B)
    talk(*net.connect(B, port))


@in_kinds(lambda mode, flows: mode == "nat")
def test_one_port_to_the_vip_and_to_the_backend(net):
    client, server = net.connect(A)
    port = port_of(client)
    close(server, client)
    direct = net.connect(A, port, net.family.lan(A))
    balanced = net.connect(A, port)
    talk(*direct)
    talk(*balanced)


@in_kinds(lambda mode, flows: mode.endswith("nat"))
def test_first_packets_on_two_cpus_get_one_translation(net):
    cpus, ports = sorted(os.sched_getaffinity(0))[:2], range(10000, 10400)
    if len(cpus) < 2:
        pytest.skip("a race needs two CPUs")
    family, service = net.family, net.family.service(53, "udp")
    net.lb.add_service(service, f"--mode {net.mode}", [family.lan(A)])
    net.lab.backends[A].socket(family.af, socket.SOCK_DGRAM).bind(("", 53))
    socks = [net.client.socket(family.af, socket.SOCK_DGRAM) for _ in ports]
    for sock, port in zip(socks, ports):
        sock.bind(("", port))
        sock.connect((family.vip, 53))
    net.connect(A)
    arrived = mmap.mmap(-1, 2 * len(socks))

    def send(side):
        os.sched_setaffinity(0, {cpus[side]})
        deadline = time.monotonic() + PATIENCE / 2
        for n, sock in enumerate(socks):
            arrived[2 * n + side] = 1
            while not arrived[2 * n + 1 - side] and time.monotonic() < deadline:
                pass
            sock.send(b"query")
        os._exit(0)  # without the exit handlers that earlier tests have left in the parent

    senders = [multiprocessing.get_context("fork").Process(target=send, args=(side,))
               for side in (0, 1)]
    for sender in senders:
        sender.start()
    for sender in senders:
        sender.join()
    assert sorted(flow["client"] for flow in net.lb.flows(service)) == [
        family.join(family.client(), port) for port in ports]
    assert [sender.exitcode for sender in senders] == [0, 0] and net.lb.drops() == {}
