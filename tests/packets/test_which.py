# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The command and the kernel choose alike."""
import random
import socket

import pytest

from rig.family import V4
from rig.wire import ROUTER, SELF, mac

FLOWS = 100_000


def checksum(header):
    return (-int.from_bytes(header, "big") % 0xffff).to_bytes(2, "big")


def udp_frame(family, source, port):
    link = bytes.fromhex((mac(SELF) + mac(ROUTER)).replace(":", ""))
    addresses = source + socket.inet_pton(family.af, family.vip)
    udp = port.to_bytes(2, "big") + bytes.fromhex("0050 0008 0000")
    if family is not V4:
        return link + bytes.fromhex("86dd 60000000 0008 11 40") + addresses + udp
    start = bytes.fromhex("4500 001c 0000 4000 4011")
    return link + b"\x08\x00" + start + checksum(start + addresses) + addresses + udp


@pytest.mark.daily(1)
def test_which_agrees_with_the_kernel(wire, family):
    rng = random.Random(1)
    service, lb = family.service(80, "udp"), wire.host
    backends = [f"10.9.0.{n}" for n in range(1, 201)]
    lb.add_service(service, "--mode ipip --flows stateless --seed 99", backends)
    flows = [(b"\x20" + rng.randbytes(3 if family is V4 else 15), rng.randrange(1, 65536))
             for _ in range(FLOWS)]
    clients = [family.join(socket.inet_ntop(family.af, source), port) for source, port in flows]
    frames = [udp_frame(family, *flow) for flow in flows]

    def compare():
        addresses = 12 if family is V4 else 8
        # By the inner flow, since the few that go through the assistant may be overtaken.
        kernel = {data[34 + addresses:]: socket.inet_ntoa(data[30:34])
                  for data in wire.flood(frames)}
        same = [kernel.get(data[14 + addresses:]) for data in frames] == lb.which(service, clients)
        assert same
        return set(kernel.values())

    assert compare() == set(backends)
    rng.shuffle(backends)
    lb.pchlb(["backend", "del", service, *backends[:30]])
    lb.pchlb(["backend", "down", service, *backends[30:185]])
    lb.pchlb(["backend", "set", service, *backends[185:190], "--shed", "40"])
    lb.pchlb(["backend", "set", service, *backends[188:193], "--weight", "3"])
    assert compare() == set(backends[185:])
    assert lb.counters()["fallback"] > 100
