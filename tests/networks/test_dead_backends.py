# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Which flows leave a backend that has gone silent, for each kind of fault and each kind of pool.

One lab has a service for each combination of protocol, persistence and other backends. The backend
under test is behind a gateway on the balancer's second link. Another is on the first link, and the
third is the balancer itself.
"""
import concurrent.futures
import contextlib
import itertools
import socket
import threading
import time

import pytest

from rig.daemon import Daemon
from rig.family import V4
from rig.lab import Lab
from rig.netns import Host, eventually
from rig.servers import Servers

CHECK = {"type": "tcp", "port": 7, "interval": "200ms", "timeout": "500ms"}
SERVICES = list(itertools.product(["remote", "local", "none"], ["tcp", "udp"], ["0s", "1m"]))
FIRST_PORT = 1000
# What the check of a backend says when the way to it is broken.
WAY = "own link, route or gateway"


class Site:
    def __init__(self, stack, family, folder):
        self.lab = lab = Lab(stack, backends=1)
        self.family, self.gateway, self.victim = family, Host(stack), Host(stack)
        self.address = family.lan(11).replace(family.lan_prefix, self.beyond)
        self.gateway.sysctl("ipv4/ip_forward", 1)
        self.gateway.sysctl("ipv4/conf/all/arp_ignore", 1)
        self.gateway.sysctl("ipv6/conf/all/forwarding", 1)
        self.gateway.ip("link add front type bridge",
                        f"link add p master front type veth peer name eth1 netns {lab.lb.path}",
                        f"link add back type veth peer name eth0 netns {self.victim.path}",
                        "link set front up", "link set p up", "link set back up",
                        f"addr add {family.cidr(family.far(1))} dev front",
                        f"addr add {family.cidr(self.beyond + '1')} dev back")
        self.victim.ip("link set eth0 up", f"addr add {family.cidr(self.address)} dev eth0",
                       f"route add default via {self.beyond}1")
        self.route = f"{self.address} via {family.far(1)}"
        lab.lb.ip("link set eth1 up", f"addr add {family.cidr(family.far(2))} dev eth1",
                  f"route add {self.route}")
        self.process = stack.enter_context(contextlib.ExitStack())
        others = {"remote": (lab.backends[11], family.lan(11)), "local": (lab.lb, family.lan(2))}
        ports = [7, *range(FIRST_PORT, FIRST_PORT + len(SERVICES))]
        servers = Servers(self.process)
        for port in ports:
            servers.serve(self.victim, family, self.address, port, "victim")
            for host, address in others.values():
                lab.servers.serve(host, family, address, port, "other")
        self.daemon = Daemon(lab.lb, folder, {"interfaces": ["eth0", "eth1"], "services": [
            {"address": family.service(port, proto), "mode": "fullnat", "check": CHECK,
             "persistence": persistence, "backends": [self.address] + [
                 {"address": others[where][1], "backup": True} for _ in {where} - {"none"}]}
            for port, (where, proto, persistence) in enumerate(SERVICES, FIRST_PORT)]})

    @property
    def beyond(self):
        return "10.0.2." if self.family is V4 else "fd00:2::"

    def connect(self, service):
        return self.lab.connect(self.family, service[1], port=FIRST_PORT + SERVICES.index(service))

    def states(self):
        return {service: next(backend for backend in status["backends"]
                              if backend["address"] == self.address)
                for service, status in zip(SERVICES, sorted(
                    self.lab.lb.json("status")["services"],
                    key=lambda status: status["address"].rsplit(":", 1)[1]))}

    def fault(self, name):
        """The host on which it happens, and the commands that cause and end it."""
        address = self.family.cidr(self.beyond + "1")
        return {
            "host": (self.gateway, ["link set back down"],
                     ["link set back up", f"addr replace {address} dev back"]),
            "link": (self.gateway, ["link set p down"], ["link set p up"]),
            "route": (self.lab.lb, [f"route replace unreachable {self.address}"],
                      [f"route replace {self.route}"]),
            "gateway": (self.gateway, ["link set p nomaster"], ["link set p master front"])}[name]


@contextlib.contextmanager
def steady(flows):
    """The clients go on sending, and never wait for an answer."""
    def send():
        while not done.wait(0.1):
            for flow in flows:
                with contextlib.suppress(OSError):
                    flow.sock.send(b".")

    done = threading.Event()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        pool.submit(send)
        try:
            yield
        finally:
            done.set()


def answerer(flow):
    """Who answers the flow now, or None if it is broken."""
    try:
        flow.sock.send(b"?")
        while not (reply := flow.sock.recv(9999)).endswith(b"?"):
            if not reply:
                return None
    except OSError:
        return None
    return reply.split()[0].decode() if flow.proto == "udp" else flow.backend


def must_move(fault, service):
    where, proto, _ = service
    return where != "none" and (fault in ("process", "host") or proto == "udp")


def has_given_up_its_flows(state):
    return state["failing"] and not state["draining"]


@pytest.mark.parametrize("fault", ["host", "process", "link", "route", "gateway"])
def test_the_matrix(stack, family, fault, tmp_path):
    site = Site(stack, family, tmp_path)
    flows = {service: site.connect(service) for service in SERVICES}
    assert {flow.backend for flow in flows.values()} == {"victim"}
    moving = {service for service in SERVICES if must_move(fault, service)}
    if fault == "process":
        site.process.close()
        eventually(lambda: all(state["failing"] for state in site.states().values()))
    else:
        host, harm, repair = site.fault(fault)
        with steady(flows.values()):
            host.ip(*harm)
            eventually(lambda: moving <= {service for service, state in site.states().items()
                                          if has_given_up_its_flows(state)}, 40)
        states = site.states()
        assert not [service for service in set(SERVICES) - moving
                    if has_given_up_its_flows(states[service]) or not states[service]["cut_off"]]
        assert all((WAY in state["reason"]) == (fault != "host") for state in states.values())
    for service in SERVICES:
        if service in moving:
            assert answerer(flows[service]) == ("other" if service[1] == "udp" else None), service
        if service[0] != "none":
            assert site.connect(service).backend == "other", service
    if fault != "process":
        host.ip(*repair)
        eventually(lambda: not any(state["reason"] for state in site.states().values()))
        for service in set(SERVICES) - moving:
            flows[service].sock.settimeout(60)
            assert answerer(flows[service]) == "victim", service


def test_a_check_that_needs_no_reply_moves_flows_off_a_dead_host(stack, tmp_path):
    """The dead backend misses three times for each silent pass of the other."""
    lab = Lab(stack, backends=2)
    for n, host in lab.backends.items():
        host.socket(socket.AF_INET, socket.SOCK_DGRAM).bind((V4.lan(n), 514))
    lab.lb.sysctl("ipv4/neigh/eth0/retrans_time_ms", 100)
    Daemon(lab.lb, tmp_path, {"interfaces": ["eth0"], "services": [{
        "address": V4.service(80, "udp"), "mode": "dsr",
        "backends": [V4.lan(n) for n in lab.backends],
        "check": {"type": "udp", "port": 514, "require-reply": False, "interval": "100ms",
                  "timeout": "1s"}}]})
    flow = lab.connect(V4, "udp")
    dead = flow.backend
    lab.router.ip(f"link set p{dead} down")
    lab.lb.ip("neigh flush dev eth0")
    eventually(lambda: any(map(has_given_up_its_flows,
                               lab.lb.json("status")["services"][0]["backends"])), 30)
    assert answerer(flow) not in (None, dead)


def test_a_node_that_is_cut_off_from_clients_too_moves_nothing(stack, tmp_path):
    """Only its own backend answers, so no client can show that the network works."""
    site = Site(stack, V4, tmp_path)
    flows = [site.connect(service) for service in SERVICES if service[0] == "local"]
    host, harm, repair = site.fault("host")
    with steady([flow for flow in flows if flow.proto == "udp"]):
        site.lab.router.ip("link set p2 nomaster")
        host.ip(*harm)
        began = time.time()
        eventually(lambda: not any(map(has_given_up_its_flows, site.states().values()))
                   and time.time() > began + 7, 20)
        site.lab.router.ip("link set p2 master lan")
        host.ip(*repair)
        eventually(lambda: not any(state["reason"] for state in site.states().values()))
    assert [answerer(flow) for flow in flows] == ["victim"] * 4


@pytest.mark.parametrize("mode", ["ipip", "fullnat"])
@pytest.mark.parametrize("order", ["before", "after"])
def test_a_vip_is_never_a_source(lab, family, mode, order, tmp_path):
    def add_vip():
        lab.lb.ip(f"addr add {family.cidr(vip)} dev eth0",
                  f"route replace {family.lan(11)} dev eth0 src {vip}")

    vip, backend = family.lan(100), lab.backends[11]
    lab.servers.serve(backend, family, family.lan(11), 7, "11")
    backend.run("nft -f -", input=f"""table inet t {{ chain c {{ type filter hook input priority 0;
        meta l4proto tcp {'ip' if family is V4 else 'ip6'} saddr {vip} drop; }}; }}\n""")
    if mode == "ipip":
        backend.pchlb(f"agent attach eth0 --vip {vip} --from {family.lan(2)} --prepare")
    lab.servers.serve(backend, family, vip if mode == "ipip" else family.lan(11), 80, "11")
    if order == "before":
        add_vip()
    daemon = Daemon(lab.lb, tmp_path, {
        "interfaces": ["eth0"], "metrics": "127.0.0.1:9344", "services": [{
            "address": family.join(vip, 80), "mode": mode, "backends": [family.lan(11)],
            "check": CHECK | {"interval": "20ms", "fall": 1}}]})
    if order == "after":
        add_vip()
    goal = daemon.checks("passed") + 10
    eventually(lambda: daemon.checks("passed") > goal)
    assert lab.connect(family, address=vip).echo(b"hello") == "11"
    assert not daemon.checks("failed") and not daemon.checks("undecided")
