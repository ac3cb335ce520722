# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""A reading of IP packets that is quick enough for millions, and shares nothing with pchlb's."""
import collections

TCP, UDP, FRAGMENT = 6, 17, 44
ETHERTYPES = {b"\x08\x00": 4, b"\x86\xdd": 6}
TAGS = (b"\x81\x00", b"\x88\xa8")
TUNNELS = {4: 4, 41: 6}

Packet = collections.namedtuple("Packet", "version src dst proto data l4 offset is_fragment")


def residue(data):
    """0 if the checksum within is right."""
    return int.from_bytes(data + bytes(len(data) % 2), "big") % 0xffff


def network(frame):
    """The IP version, or None, and what follows the link header."""
    at = 12
    while frame[at:at + 2] in TAGS and at < 20:
        at += 4
    return ETHERTYPES.get(frame[at:at + 2]), frame[at + 2:]


def destination(version, data):
    return data[16:20] if version == 4 else data[24:40] if version else None


def read_ipv4(data):
    l4, size = 4 * (data[0] & 15), int.from_bytes(data[2:4], "big")
    assert 20 <= l4 <= size <= len(data) and not residue(data[:l4])
    fragment = int.from_bytes(data[6:8], "big") & 0x3fff
    return Packet(4, data[12:16], data[16:20], data[9], data[:size], l4, fragment & 0x1fff,
                  fragment != 0)


def read_ipv6(data):
    size = 40 + int.from_bytes(data[4:6], "big")
    assert size <= len(data)
    return Packet(6, data[8:24], data[24:40], data[6], data[:size], 40, 0, False)


def read_header(version, data):
    """Asserts that the IP header is well formed."""
    assert data[0] >> 4 == version
    return (read_ipv4 if version == 4 else read_ipv6)(data)


def skip_extensions(packet):
    data, proto, l4, fragment = packet.data, packet.proto, packet.l4, 0
    while proto in (0, 43, FRAGMENT, 51, 60) and not fragment >> 3:
        length = 8 if proto == FRAGMENT else 8 + data[l4 + 1] * (4 if proto == 51 else 8)
        if proto == FRAGMENT:
            fragment |= int.from_bytes(data[l4 + 2:l4 + 4], "big") & 0xfff9
        proto, l4 = data[l4], l4 + length
        assert l4 <= len(data)
    return packet._replace(proto=proto, l4=l4, offset=fragment >> 3, is_fragment=fragment != 0)


def read(version, data):
    """The same of all headers up to and including TCP's or UDP's."""
    packet = read_header(version, data)
    packet = skip_extensions(packet) if version == 6 else packet
    rest = packet.data[packet.l4:]
    if packet.proto == TCP and not packet.offset:
        assert 20 <= 4 * (rest[12] >> 4) <= len(rest)
    elif packet.proto == UDP and not packet.offset:
        length = int.from_bytes(rest[4:6], "big")
        assert 8 <= min(length, len(rest)) and (packet.is_fragment or length <= len(rest))
    return packet


def forwarded(packet):
    """The packet's bytes one hop later."""
    data = bytearray(packet.data)
    data[8 if packet.version == 4 else 7] -= 1
    if packet.version == 4:
        data[10:12] = bytes(2)
        data[10:12] = (-residue(data[:4 * (data[0] & 15)]) % 0xffff).to_bytes(2, "big")
    return bytes(data)


def transport_residue(packet):
    rest = packet.data[packet.l4:]
    pseudo = b"" if packet.proto == 1 else (
        packet.src + packet.dst + bytes([0, packet.proto]) + len(rest).to_bytes(2, "big"))
    return residue(pseudo + rest)


def tunnelled(proto, rest):
    """The IP version and the bytes inside IPIP or GUE, given what follows the outer header."""
    if proto == UDP and len(rest) >= 12:
        if rest[8] >> 4 in (4, 6):  # variant 1
            return rest[8] >> 4, rest[8:]
        proto, rest = rest[9], rest[12 + 4 * (rest[8] & 31):]
    return TUNNELS.get(proto), rest
