# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Clients' packets of every kind, and damaged copies of them."""
import ipaddress

from scapy.layers.inet import ICMP, IPOption_NOP
from scapy.layers.inet6 import (ICMPv6EchoRequest, ICMPv6PacketTooBig, IPv6ExtHdrDestOpt,
                                IPv6ExtHdrFragment)

from . import frames
from .family import V4
from .wire import ip, transport

SHORTEST = 54  # the kernel runs tc on no frame without room for an IP header; see test_malformed.py
TELLING = [0, 1, 4, 5, 6, 8, 17, 0x20, 41, 44, 0x45, 0x4f, 51, 58, 60, 0x60, 0x7f, 0x80, 0xff]


def packed(address):
    return ipaddress.ip_address(address).packed


def client_packets(family, ports, dst=None):
    def header(**fields):
        return ip(family, dst=dst, **fields)

    for port in ports:
        for l4 in (transport("tcp", dport=port, flags="S", options=[("MSS", 1460)]),
                   transport("tcp", dport=port, flags="A") / bytes(30),
                   transport("udp", dport=port) / bytes(30)):
            yield header() / l4
            quote = bytes(ip(family, family.vip, family.client())
                          / l4.__class__(sport=port, dport=40000))
            if family is V4:
                yield header(options=[IPOption_NOP()] * 4) / l4
                yield header(flags="MF") / l4
                yield header(frag=8) / l4
                yield header() / ICMP(type=3, code=4, nexthopmtu=1400) / quote
            else:
                yield header() / IPv6ExtHdrDestOpt() / l4
                yield header() / IPv6ExtHdrFragment(m=1) / l4
                yield header() / IPv6ExtHdrFragment(offset=8) / l4
                yield header() / ICMPv6PacketTooBig(mtu=1400) / quote
        yield header() / transport("udp", dport=port) / bytes(1492 - family.header)
    yield header() / (ICMP() if family is V4 else ICMPv6EchoRequest()) / bytes(8)


def mutants(seeds, count, rng):
    """Seeds are frames, each with the offsets of its IPv4 headers."""
    for _ in range(count):
        seed, headers = rng.choice(seeds)
        data = bytearray(seed)
        for _ in range(1 + rng.getrandbits(2)):
            kind, at = rng.getrandbits(4), int(rng.random() * min(len(data), 160))
            if kind < 6:
                data[at] = rng.choice(TELLING)
            elif kind < 13:
                data[at] ^= 1 << rng.getrandbits(3)
            elif kind == 13:
                del data[max(at, SHORTEST):]
            else:
                data[at:at + 4 * (kind - 14)] = rng.randbytes(4 + rng.getrandbits(3))
        # Most get a good checksum, or they would never get further than that.
        for at in headers if rng.getrandbits(3) else ():
            if len(data) >= at + 20:
                data[at + 10:at + 12] = bytes(2)
                header = data[at:at + 4 * (data[at] & 15)]
                data[at + 10:at + 12] = (0xffff - frames.residue(header)).to_bytes(2, "big")
        yield bytes(data.ljust(SHORTEST, b"\0"))
