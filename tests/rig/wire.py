# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A host under test with the test on the other end of its cables.

    test (w0) ---- (eth0) host (eth1) ---- (w1) test
              lan                      far

The neighbours on both links are permanent entries, so nothing else is on the wire.
"""
import contextlib
import functools
import select
import socket
import struct

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from .family import FAMILIES, V4
from .netns import PATIENCE, Host

ETH_P_ALL, ETH_P_IP, ETH_P_IPV6, ETH_P_LOCAL = 3, 0x0800, 0x86dd, 0x88b5
SOL_PACKET, PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 263, 15, 23
SO_RCVBUFFORCE = 33
ROUTER, SELF, BACKENDS = 1, 2, range(11, 19)


def mac(n, link=0):
    return f"02:00:00:00:{link:02x}:{n:02x}"


def ip(family, src=None, dst=None, tos=0, **fields):
    src, dst = src or family.client(), dst or family.vip
    if family is V4:
        return IP(src=src, dst=dst, tos=tos, **{"flags": "DF"} | fields)
    return IPv6(src=src, dst=dst, tc=tos, **fields)


def transport(proto, sport=40000, dport=80, **fields):
    return {"tcp": TCP, "udp": UDP}[proto](sport=sport, dport=dport, **fields)


def frame(packet):
    return Ether(src=mac(ROUTER), dst=mac(SELF)) / packet


def with_ttl(packet, ttl):
    copy = packet.copy()
    setattr(copy, "ttl" if copy.version == 4 else "hlim", ttl)
    if copy.version == 4:
        del copy.chksum
    return copy


def forwarded(packet):
    """The packet one hop later."""
    return with_ttl(packet, (packet.ttl if packet.version == 4 else packet.hlim) - 1)


def gue(packet, sport=50000, dport=6080):
    return UDP(sport=sport, dport=dport, chksum=0) / (
        bytes([0, 4 if packet.version == 4 else 41, 0, 0]) + bytes(packet))


def offloaded(data, l4, checksum_at, gso=0, gso_size=0, linear=0):
    """A frame for Wire.send_offloaded(), whose checksum is left to a device."""
    return struct.pack("=BBHHHH", bool(l4), gso, linear, gso_size, l4, checksum_at) + data


def checksums_hold(packet):
    """Whether Scapy computes the checksums of the first two layers as they are."""
    copy = packet.__class__(bytes(packet))
    for layer in (copy, copy.payload):
        for name in {"chksum", "cksum"} & set(layer.fields):
            delattr(layer, name)
    return bytes(copy) == bytes(packet)


def is_chatter(data):
    """ARP, neighbour discovery and multicast reports."""
    return data[0] & 1 or data[12:14] == b"\x08\x06" or (
        data[12:14] == b"\x86\xdd" and data[20:21] == b"\x3a" and data[54] in range(133, 138))


def tap(host, name, proto):
    sock = host.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
    sock.bind((name, proto))
    return sock


def drain(sock):
    frames = []
    with contextlib.suppress(BlockingIOError):
        while True:
            frames.append(sock.recv(70000, socket.MSG_DONTWAIT))
    return [data for data in frames if not is_chatter(data)]


class Outcome:
    """The frames that came out of each link, and those that went up the host's stack."""

    def __init__(self, lan, far, passed):
        self.lan, self.far, self.passed = lan, far, passed

    def __bool__(self):
        return bool(self.lan or self.far or self.passed)

    @functools.cached_property
    def one(self):
        assert (len(self.lan), self.far, self.passed) == (1, [], [])
        return Ether(self.lan[0])


class Wire:
    def __init__(self, stack, mtu=1500):
        self.host, self.peer = Host(stack), Host(stack)
        self.peer.ip(*(f"link add w{link} up mtu {mtu} type veth peer name eth{link} "
                       f"address {mac(SELF, link)} mtu {mtu} netns {self.host.path}"
                       for link in (0, 1)))
        commands = []
        for link in (0, 1):
            self.peer.run(f"ethtool -K w{link} gro on tx off")
            commands.append(f"link set eth{link} up")
        for family in FAMILIES:
            for link, address in enumerate((family.lan, family.far)):
                commands.append(f"addr add {family.cidr(address(SELF))} dev eth{link}")
                commands += (f"neigh add {address(n)} lladdr {mac(n, link)} dev eth{link}"
                             for n in (ROUTER, *BACKENDS))
            commands.append(f"route add default via {family.lan(ROUTER)}")
        self.host.ip(*commands)
        self.links = [tap(self.peer, f"w{link}", ETH_P_ALL) for link in (0, 1)]
        # A socket for one protocol gets a frame after tc, and a socket for all gets it before.
        self.stack = [tap(self.host, "eth0", proto) for proto in (ETH_P_IP, ETH_P_IPV6)]
        self.marker = tap(self.host, "eth0", ETH_P_LOCAL)

    def settle(self):
        """Follows the frames with one that is not IP, and waits for it to arrive."""
        self.links[0].send(bytes.fromhex(mac(SELF).replace(":", "") * 2 + "88b5") + bytes(46))
        assert select.select([self.marker], [], [], PATIENCE)[0]
        drain(self.marker)

    def send(self, *frames):
        # All are built first, so that Scapy's time does not come between them.
        for data in [bytes(data) for data in frames]:
            self.links[0].send(data)
        # A frame crosses up to three queues: on its way in, when the balancer sends it round
        # again to solicit a neighbour, and on its way out.
        for _ in range(3):
            self.settle()
        return Outcome(drain(self.links[0]), drain(self.links[1]),
                       drain(self.stack[0]) + drain(self.stack[1]))

    def send_offloaded(self, data):
        self.peer.run("ethtool -K w0 tx on tso on tx-udp-segmentation on")
        sock = self.peer.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sock.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        sock.sendto(data, ("w0", int.from_bytes(data[22:24], "big")))
        return self.send()

    def flood(self, frames):
        """Sends many frames, a few at a time, and returns those that came back."""
        return [data for start in range(0, len(frames), 64)
                for data in self.send(*frames[start:start + 64]).lan]
