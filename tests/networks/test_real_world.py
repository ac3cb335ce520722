# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Small MTUs, fragments, and networks that change under the balancer."""
import contextlib
import itertools
import random
import socket

import pytest

from rig.family import V4
from rig.lab import Lab
from rig.netns import eventually


DATA = random.Random(1).randbytes(3_000_000)
QUESTIONS = itertools.count()


@pytest.mark.parametrize("mode", ["ipip", "gue"])
def test_an_upload_learns_the_tunnels_mtu_from_icmp(lab, hook, family, mode):
    lab.balance(hook, mode, family)
    for host in lab.backends.values():
        lab.start_agent(host, "--mtu 65535")
    lab.connect(family).echo(DATA)
    assert set(lab.lb.drops()) == {"too-big"} and lab.checksum_errors() == {}


@pytest.mark.parametrize("mode", ["ipip", "gue"])
def test_the_mss_clamp_needs_no_icmp(lab, hook, family, outer, mode):
    lab.balance(hook, mode, family, outer)
    lab.connect(family).echo(DATA)
    assert (lab.lb.drops(), lab.checksum_errors()) == ({}, {})


@pytest.mark.parametrize("mode", ["dsr", "gue"])
def test_a_client_behind_a_small_mtu(stack, hook, family, mode):
    """It says that it takes full packets, so only the router's errors tell the backend."""
    lab = Lab(stack, client_mtu=1300)
    lab.client.ip(f"route change default via {family.client(1)} advmss 1440")
    lab.router.run("ethtool -K out tso off gso off")
    lab.balance(hook, mode, family)
    for host in lab.backends.values():
        host.run("ethtool -K eth0 tso off gso off")
    lab.connect(family).echo(DATA)
    assert lab.lb.counters()["icmp-relayed"] > 0


@pytest.mark.parametrize("mode", ["dsr", "ipip"])
def test_a_4000_byte_datagram(lab, hook, family, mode):
    lab.balance(hook, mode, family)
    connection = lab.connect(family, "udp")
    if family is not V4 and mode != "dsr":
        # Only its sender may fragment IPv6, so the first try teaches it the MTU.
        with pytest.raises(OSError, match="too long"):
            connection.echo(DATA[:4000])
    assert connection.backend == connection.echo(DATA[:4000])


def test_ping_and_reject(lab, hook, family):
    lab.balance(hook, "dsr", family)
    lab.client.run(f"ping -c 1 -W 10 {family.vip}")
    for proto in ("tcp", "udp"):
        backends = " ".join(map(family.lan, lab.backends))
        lab.lb.pchlb(f"backend down {family.service(80, proto)} {backends}")
        with pytest.raises(ConnectionRefusedError):
            lab.connect(family, proto)
        lab.lb.pchlb(f"backend up {family.service(80, proto)} {backends}")
        lab.connect(family, proto)


def answers(connection):
    """Each question is different, so that a late answer to an earlier one does not count."""
    question = b"question %d" % next(QUESTIONS)
    connection.sock.settimeout(0.1)
    connection.sock.send(question)
    with contextlib.suppress(socket.timeout):
        while not connection.sock.recv(100).endswith(question):
            pass
        return True
    return False


@pytest.mark.daily(1)
def test_the_network_changes_with_no_daemon(stack, hook, family):
    lab = Lab(stack, backends=1)
    lab.balance(hook, "ipip", family)
    backend, connection = lab.backends[11], lab.connect(family, "udp")
    lab.lb.sysctl("ipv6/conf/eth0/keep_addr_on_down", 1)

    def recovers():
        eventually(lambda: all(answers(connection) for _ in range(3)))

    lab.lb.ip("neigh flush all")
    eventually(lambda: answers(connection) and lab.lb.run(f"ip neigh show {family.lan(11)}").stdout)

    lab.lb.ip("link set eth0 down", "link set eth0 up", f"route add default via {family.lan(1)}")
    eventually(lambda: answers(connection) and lab.lb.run(f"ip neigh show {family.lan(11)}").stdout)

    # Silently: the backend tells the router, and never speaks to the balancer unasked.
    backend.ip("link set eth0 address 02:00:00:00:99:99")
    assert not answers(connection)
    recovers()

    # The tunnel's source follows the route.
    backend.pchlb(f"agent attach eth0 --vip {family.vip} --from {family.lan(2)} {family.far(2)}")
    lab.router.ip(f"link add far type veth peer name eth1 netns {lab.lb.path}", "link set far up",
                  f"addr add {family.cidr(family.far(1))} dev far")
    lab.lb.ip("link set eth1 up", f"addr add {family.cidr(family.far(2))} dev eth1",
              f"route add {family.lan(11)} via {family.far(1)}")
    lab.router.run("bridge link set dev p2 isolated on")
    lab.router.run("bridge link set dev p11 isolated on")
    recovers()


def test_forwarding_switched_off(lab, hook, family):
    lab.balance(hook, "dsr", family)
    lab.lb.sysctl(f"ipv{family.version}/conf/lo/forwarding", 0)
    connection = lab.client.socket(family.af, socket.SOCK_DGRAM)
    connection.sendto(b"lost", (family.vip, 80))
    eventually(lambda: lab.lb.drops() == {"forwarding-off": 1})
    assert "conf.lo.forwarding=1" in lab.lb.pchlb("stats").stdout

    lab.lb.sysctl(f"ipv{family.version}/conf/eth0/forwarding", 1)
    connection = lab.connect(family, "udp")
    connection.echo(b"now the next hop is known")
    lab.lb.sysctl(f"ipv{family.version}/conf/eth0/forwarding", 0)
    eventually(lambda: connection.echo(b"hello") and lab.lb.counters().get("stale-route"))


@pytest.mark.parametrize("mode", ["dsr", "gue"])
def test_a_backend_with_strict_rp_filter(stack, hook, family, mode):
    """Its way back to the client is another interface than the one that packets come in on."""
    lab = Lab(stack, backends=0)
    backend = lab.add_backend(prepare=False)
    backend.sysctl("ipv4/conf/all/rp_filter", 1)
    lab.router.ip(f"link add far type veth peer name eth1 netns {backend.path}", "link set far up",
                  f"addr add {family.cidr(family.far(1))} dev far")
    backend.ip("link set eth1 up", f"addr add {family.cidr(family.far(11))} dev eth1",
               f"route replace default via {family.far(1)}")
    lab.balance(hook, mode, family)
    lab.start_agent(backend, "--prepare")
    lab.serve(backend)
    assert lab.connect(family).echo(b"hello") == "11"
