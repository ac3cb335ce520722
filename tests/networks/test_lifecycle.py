# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Draining, upgrading, and the sockets that an agent must keep."""
import concurrent.futures
import contextlib
import socket
import subprocess

import pytest

from rig.family import V4
from rig.lab import Lab
from rig.netns import OBJECT, PCHLB, eventually


def test_drain_waits_for_the_last_flow(lab, family):
    lab.balance("tc", "dsr", family)
    connections = [lab.connect(family) for _ in range(40)]
    held = [connection for connection in connections if connection.backend == "11"]
    command = f"backend drain {family.service()} {family.lan(11)} --wait"
    late = lab.lb.pchlb(f"{command} --timeout 300ms", check=False)
    assert late.returncode == 1 and late.stdout == f"{len(held)} flows left\n"
    assert "11" not in {lab.connect(family).backend for _ in range(40)}

    waiting = lab.lb.start(f"{PCHLB} {command}", stdout=subprocess.PIPE, text=True)
    for connection in held[1:]:
        connection.sock.close()
    assert "1 flow left\n" in iter(waiting.stdout.readline, "")
    assert held[0].echo(b"the last one") == "11" and waiting.poll() is None
    held[0].sock.close()
    assert waiting.communicate(timeout=20)[0] == "0 flows left\n" and waiting.returncode == 0


@pytest.mark.parametrize("flows", ["track", "second-chance", "stateless"])
def test_a_udp_socket_always_reaches_a_live_backend(lab, hook, family, flows):
    lab.balance(hook, "gue", family, options=f"--flows {flows}")
    service, connection = family.service(80, "udp"), lab.connect(family, "udp")
    pool = {"11", "12", "13"}
    for verb in ("down", "del"):
        lab.lb.pchlb(f"backend {verb} {service} {family.lan(connection.backend)}")
        pool.remove(connection.backend)
        assert connection.echo(b"next") in pool
    lab.lb.pchlb(f"backend del {service} {family.lan(connection.backend)}")
    with pytest.raises(ConnectionRefusedError):
        connection.echo(b"nobody")
    newcomer = lab.add_backend()
    lab.start_agent(newcomer)
    lab.lb.pchlb(f"backend add {service} {family.lan(14)}")
    assert connection.echo(b"next") == "14"


@pytest.fixture
def two(stack, family):
    """Two backends with a second chance, of which 12 sheds all."""
    lab = Lab(stack, backends=2)
    lab.balance("tc", "gue", family, options="--flows second-chance")

    def only(chosen):
        for proto in ("tcp", "udp"):
            for n in lab.backends:
                lab.lb.pchlb(f"backend set {family.service(80, proto)} {family.lan(n)} "
                             f"--shed {0 if n == chosen else 100}")

    lab.only = only
    only(11)
    return lab


def test_connected_udp_stays_and_unconnected_udp_moves(two, family):
    kept, moved = two.connect(family, "udp"), two.connect(family, "udp")
    server = two.backends[11].socket(family.af, socket.SOCK_DGRAM)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    server.bind((family.vip, 80))
    server.connect(kept.sock.getsockname())
    server.settimeout(10)
    two.only(12)
    kept.sock.send(b"for the connected socket")
    assert server.recv(100) == b"for the connected socket"
    assert moved.echo(b"for whoever is chosen now") == "12"


@pytest.mark.parametrize("cookies", [0, 2], ids=["half-open", "syn cookie"])
def test_a_change_in_the_middle_of_a_handshake(two, family, cookies):
    for host in two.backends.values():
        host.sysctl("ipv4/tcp_syncookies", cookies)
    two.router.run("nft -f -", input="""table inet hold { chain forward {
        type filter hook forward priority 0; tcp dport 80 tcp flags != syn drop; }; }""")
    sock = two.client.socket(family.af, socket.SOCK_STREAM)
    sock.settimeout(10)
    sock.connect((family.vip, 80))
    two.only(12)
    two.router.run("nft delete table inet hold")
    sock.send(b"hello")
    assert sock.recv(2) == b"11"
    assert two.backends[12].counters("agent status")["passed-on"] > 0


def test_an_error_reaches_the_former_owner(stack, family):
    lab = Lab(stack, backends=2, client_mtu=1300)
    lab.client.ip(f"route change default via {family.client(1)} advmss 1440")
    lab.balance("tc", "gue", family, options="--flows second-chance")
    connection = lab.connect(family)
    lab.lb.pchlb(f"backend drain {family.service()} {family.lan(connection.backend)}")
    connection.echo(bytes(300_000))
    assert lab.lb.counters()["icmp-relayed"] > 0


@pytest.mark.parametrize("flows", ["track", "second-chance"])
def test_connections_outlive_the_draining_of_every_backend(lab, family, flows):
    lab.balance("tc", "gue", family, options=f"--flows {flows}")
    connections = [lab.connect(family) for _ in range(20)]
    for n in lab.backends:
        lab.lb.pchlb(f"backend drain {family.service()} {family.lan(n)}")
    for connection in connections:
        connection.echo(b"still there")
    with pytest.raises(ConnectionRefusedError):
        lab.connect(family)


@pytest.mark.parametrize("how", ["xdp", "xdp-generic", "tc", "ip link"])
def test_upgrade_loses_nothing(stack, how, family):
    lab = Lab(stack)
    if how == "ip link":
        lab.router.run("ethtool -K p2 gro on tx off")
        lab.lb.run(f"ip link set dev eth0 xdp obj {OBJECT} sec xdp")
    lab.balance("auto" if how == "ip link" else how, "gue", family)
    connections = [lab.connect(family, proto) for proto in ("tcp", "udp") for _ in range(30)]
    for proto in ("tcp", "udp"):
        lab.lb.pchlb(f"backend drain {family.service(80, proto)} {family.lan(11)} {family.lan(12)}")
    owners = [connection.backend for connection in connections]
    before = lab.lb.json("status")

    def programs():
        return [lab.lb.link("eth0").get("xdp"),
                lab.lb.run("tc filter show dev eth0 ingress").stdout,
                lab.backends[11].run("tc filter show dev eth0 ingress").stdout]

    def upgrade():
        for options in ("", "--max-flows 5000 --max-backends 100000", "--max-backends 10", ""):
            old = programs()
            lab.lb.pchlb(f"upgrade {options}")
            lab.backends[11].pchlb("upgrade")
            assert all(a != b for a, b in zip(old, programs()) if a)

    # No datagram is ever sent twice, so a lost one fails the echo.
    rounds = 0
    with contextlib.ExitStack() as threads:
        upgrading = threads.enter_context(concurrent.futures.ThreadPoolExecutor()).submit(upgrade)
        while not upgrading.done():
            assert [connection.echo(bytes(1000)) for connection in connections] == owners
            rounds += 1
        upgrading.result()
    after = lab.lb.json("status")
    assert after["fingerprint"] == before["fingerprint"]
    assert (after["limits"]["max_flows"], after["limits"]["max_backends"]) == (5000, 10)
    udp = after["services"][1]
    assert udp["packets"] == sum(b["packets"] for b in udp["backends"]) == 30 * (1 + rounds)
    assert len(lab.lb.flows(f"{family.service()}")) == 30
    eventually(lambda: lab.backends[11].counters("agent status")["decapsulated"] > rounds)


def test_a_failed_swap_puts_the_old_programs_back(lab):
    lab.balance("xdp", "dsr", V4)
    connection = lab.connect(V4)
    # The assistant is swapped first, and then XDP, whose request this finds.
    trace = lab.lb.run(f"strace -e sendto -s 200 {PCHLB} upgrade --max-flows 200").stderr
    calls = trace[:trace.rindex("nlmsg_flags=NLM_F_REQUEST|NLM_F_ACK")].count("sendto(")

    def programs():
        return lab.lb.link("eth0")["xdp"], lab.lb.run("tc filter show dev eth0 ingress").stdout

    old = programs()
    done = lab.lb.run(f"strace -e sendto -e inject=sendto:error=ENOMEM:when={calls} {PCHLB} "
                      "upgrade --max-flows 100", check=False)
    assert done.returncode == 1 and "cannot replace" in done.stderr
    assert programs() == old
    assert lab.lb.json("status")["limits"]["max_flows"] != 100
    connection.echo(b"hello")
