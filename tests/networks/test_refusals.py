# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The NAT modes, when a backend turns a SYN away. No daemon runs."""
import collections
import socket
import struct

import pytest
from scapy.layers.l2 import Ether

from rig.family import V4
from rig.lab import BALANCER
from rig.nat_lab import NatLab
from rig.netns import eventually
from rig.servers import Connection
from rig.wire import ip, transport

TCP_INFO_OPTIONS, TCPI_OPT_SACK, TCPI_OPT_WSCALE = 5, 2, 4


@pytest.fixture(params=["nat", "fullnat"])
def mode(request):
    return request.param


def connect(lab, count=40, host=None, **options):
    return [Connection(host or lab.client, lab.family, **options) for _ in range(count)]


def backends(connections):
    return {int(connection.backend) for connection in connections}


def repeated_syns(host):
    return host.snmp()["TcpExtTCPSynRetrans"]


def is_refused(lab, host=None, **options):
    try:
        Connection(host or lab.client, lab.family, **options)
    except ConnectionRefusedError:
        return True
    return False


def test_a_dead_server_costs_no_connection_and_is_named_until_it_is_back(stack, hook, family, mode):
    lab = NatLab(stack, hook, family, mode)
    lab.publish()
    lab.listen(11, 13)
    connections = connect(lab)
    assert backends(connections) == {11, 13} and repeated_syns(lab.client) == 0
    assert lab.lb.counters()["retried"] > 0 and lab.lb.drops() == {}
    # Those that were tried again have lost neither their segment size nor their window.
    for connection in connections:
        options = connection.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
        assert ~options[TCP_INFO_OPTIONS] & (TCPI_OPT_SACK | TCPI_OPT_WSCALE) == 0
        connection.echo(bytes(200_000))
        assert connection.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > 1400
    assert lab.refusing() == {family.lan(12)} and lab.checksum_errors() == {}
    assert f"{family.lan(12)} refuses connections" in lab.lb.pchlb("status").stdout
    assert f"backend {family.lan(12)} of" in lab.lb.pchlb("doctor", check=False).stdout
    lab.listen(12)
    assert backends(connect(lab)) == {11, 12, 13} and lab.refusing() == set()


@pytest.mark.parametrize("how", ["tcp reset", "icmpx type port-unreachable",
                                 "icmpx type admin-prohibited"])
def test_a_firewall_that_rejects(stack, family, how):
    lab = NatLab(stack, "xdp", family, "fullnat")
    lab.publish()
    lab.listen(11, 12, 13)
    lab.backends[12].sysctl("ipv4/icmp_ratelimit", 0)
    lab.backends[12].sysctl("ipv6/icmp/ratelimit", 0)
    lab.backends[12].run("nft -f -", input=f"""table inet t {{
        chain c {{ type filter hook input priority 0; tcp dport 80 reject with {how}; }}; }}""")
    assert backends(connect(lab)) == {11, 13} and lab.refusing() == {family.lan(12)}
    assert lab.checksum_errors() == {}


def test_one_server_of_many_is_found_and_with_none_the_client_is_told(stack, mode):
    """All the backends are ports of one host. The backup is not for this."""
    lab = NatLab(stack, "tc", V4, mode, backends=2)
    service = V4.service()
    lab.lb.add_service(service, f"--mode {mode}", [f"{V4.lan(11)}:{n}" for n in range(100, 160)])
    lab.lb.pchlb(f"backend add {service} {V4.lan(12)} --backup")
    lab.listen(12)
    assert all(is_refused(lab) for _ in range(5)) and repeated_syns(lab.client) == 0
    lab.listen(11, port=137)
    assert backends(connect(lab, 20)) == {11}


def test_the_refusers_share_is_spread_by_weight(stack):
    lab = NatLab(stack, "tc", V4, "fullnat", backends=4)
    lab.publish()
    for n, weight in {11: 50, 12: 10, 13: 30, 14: 0}.items():
        lab.lb.pchlb(f"backend set {V4.service()} {V4.lan(n)} --weight {weight}")
    lab.listen(12, 13, 14)
    shares = collections.Counter(
        Connection(lab.client, V4, source=("", port)).backend for port in range(2000, 2400))
    assert set(shares) == {"12", "13"} and 2.2 < shares["13"] / shares["12"] < 4


@pytest.mark.parametrize("listening", [[BALANCER], [11]], ids=["here", "there"])
def test_this_host_as_a_client_and_as_a_backend(stack, family, mode, listening):
    lab = NatLab(stack, "tc", family, mode, backends=2)
    lab.publish(backends=[BALANCER, 11, 12])
    lab.listen(*listening)
    for host in (lab.client, lab.lb):
        connections = connect(lab, 20, host)
        assert backends(connections) == set(listening) and repeated_syns(host) == 0
        assert all(connection.echo(b"data") for connection in connections)


def test_this_host_is_told_when_it_and_all_others_refuse(stack, family, mode):
    lab = NatLab(stack, "tc", family, mode, backends=1)
    lab.publish(backends=[BALANCER, 11])
    assert all(is_refused(lab, host) for host in (lab.client, lab.lb) for _ in range(3))


def test_a_closed_port_of_a_range_makes_no_backend_look_bad(stack, family):
    lab = NatLab(stack, "tc", family, "nat")
    lab.publish("80-90")
    lab.listen(11, 12, 13)
    lab.listen(12, port=81)
    assert all(is_refused(lab, port=82) for _ in range(10))
    assert backends(connect(lab, port=81)) == {12} and lab.refusing() == set()
    assert backends(connect(lab)) == {11, 12, 13}


def test_a_client_that_one_backend_bans_takes_it_from_no_other(stack):
    lab = NatLab(stack, "tc", V4, "nat")
    lab.publish()
    lab.listen(11, 12, 13)
    lab.client.ip(f"addr add {V4.client(66)}/24 dev eth0")
    lab.backends[12].run("nft -f -", input=f"""table ip t {{ chain c {{
        type filter hook input priority 0; ip saddr {V4.client(66)} reject with tcp reset; }}
    }}""")
    good = []
    for port in range(2000, 2060):
        assert Connection(lab.client, V4, source=(V4.client(66), port)).backend != "12"
        good.append(Connection(lab.client, V4, source=(V4.client(), port)))
    assert [V4.lan(each.backend) for each in good] == lab.lb.which(
        V4.service(), [each.client for each in good])


def test_a_forged_refusal_names_no_backend(stack, hook):
    """The backend is silent, so nothing that it says clears its name."""
    lab = NatLab(stack, hook, V4, "nat", backends=1)
    lab.publish()
    lab.backends[11].run("nft -f -", input="""table ip t {
        chain c { type filter hook input priority 0; tcp dport 80 drop; }; }""")
    sock = lab.client.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    link = Ether(src="02:00:00:00:00:99", dst=lab.router.link("out")["address"])
    # The first SYN has the backend's address resolved, and the second has the route cached.
    for count in (1, 2):
        sock.sendto(bytes(link / ip(V4) / transport("tcp", 2004, seq=7)), ("eth0", 0))
        eventually(lambda: lab.backends[11].snmp()["IpInReceives"] >= count)
    lab.router.ip(f"route add {V4.client()} via {V4.lan(BALANCER)} table 9",
                  f"rule add from {V4.lan(11)} iif out table 9")
    sock.sendto(bytes(link / ip(V4, V4.lan(11), V4.client())
                      / transport("tcp", 80, 2004, flags="RA", ack=8)), ("eth0", 0))
    eventually(lambda: lab.lb.json("stats")["services"][0]["reply_packets"])
    assert lab.refusing() == set()


def test_a_syn_that_meets_time_wait_connects_at_once(stack, hook, family):
    """The second connection has lower numbers, as if it came from another host behind a NAT."""
    lab = NatLab(stack, hook, family, "nat", backends=1)
    lab.publish()
    listener = lab.backends[11].socket(family.af)
    listener.bind(("", 80))
    listener.listen()
    listener.settimeout(10)
    lab.client.sysctl("ipv4/tcp_timestamps", 0)
    lab.client.sysctl("ipv4/tcp_max_tw_buckets", 0)
    for port in range(2000, 2005):
        # The client's numbers go on by some 15 million a second, and these bytes take less.
        for size in (1 << 25, 0):
            client = lab.client.socket(family.af)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            client.bind(("", port))
            client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("2q", 10, 0))
            client.connect((family.vip, 80))
            with listener.accept()[0] as server:
                for _ in range(size >> 15):
                    client.sendall(bytes(1 << 15))
                    server.recv(1 << 15, socket.MSG_WAITALL)
            assert client.recv(1) == b""
            client.close()
            eventually(lambda: f":{port} " not in lab.client.run("ss -tan").stdout)
    assert lab.lb.counters().get("retried", 0) > 0 and repeated_syns(lab.client) == 0
