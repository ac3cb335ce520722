# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Frames that arrive on a wire's lan, built without Scapy, which is too slow for many."""
import struct

from .family import V4
from .flood import checksum
from .wire import ROUTER, SELF, mac

FIN, SYN, ACK, UDP = 0x01, 0x02, 0x10, None
LINK = bytes.fromhex((mac(SELF) + mac(ROUTER)).replace(":", ""))


def packet(family, flags, src, sport, dst, dport):
    """The addresses are bytes."""
    if flags is UDP:
        proto, start, rest = 17, struct.pack("!3H", sport, dport, 20), bytes(12)
    else:
        proto, rest = 6, bytes(2)
        start = struct.pack("!2H2I2BH", sport, dport, not flags & SYN, 1, 0x50, flags, 0xffff)
    segment = start + checksum(src + dst + bytes([0, proto, 0, 20]) + start) + rest
    if family is V4:
        header = struct.pack("!4H2B", 0x4500, 40, 0, 0x4000, 64, proto)
        return LINK + b"\x08\x00" + header + checksum(header + src + dst) + src + dst + segment
    return LINK + struct.pack("!HIH2B", 0x86dd, 6 << 28, 20, proto, 64) + src + dst + segment


def ends(family, frame):
    """The last four arguments of packet()."""
    size, l4 = 4 if family is V4 else 16, 14 + family.header
    sport, dport = struct.unpack_from("!2H", frame, l4)
    return frame[l4 - 2 * size:l4 - size], sport, frame[l4 - size:l4], dport


def replies_to(family, flags, frames):
    return [packet(family, flags and SYN | ACK, dst, dport, src, sport)
            for src, sport, dst, dport in (ends(family, frame) for frame in frames)]
