# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""nat-source: SNAT from addresses that the host does not have."""
import ipaddress

from scapy.layers.l2 import Ether

from rig.family import FAMILIES, V4, V6
from rig.pool import Pool
from rig.wire import checksums_hold, frame, ip, transport

PREFIXES = {V4: "10.0.9.8/30", V6: "fd00:9::8/126"}


def test_flows_spread_over_the_addresses(wire):
    for family in FAMILIES:
        pool = Pool(wire, family, mode="fullnat", options=f"--nat-source {PREFIXES[family]}")
        clients = [family.client(n) for n in range(2, 62)]
        out = wire.flood([pool.frame(port, "S", client=client) for client in clients
                          for port in range(1000, 1025)])
        start, size = (26, 4) if family is V4 else (22, 16)
        ends = {(data[start:start + size], data[14 + family.header:][:2]): data for data in out}
        assert len(ends) == 1500
        samples = {source: Ether(data).payload for (source, _), data in ends.items()}
        assert set(samples) == {addr.packed for addr in ipaddress.ip_network(PREFIXES[family])}
        for sent in samples.values():
            reply = wire.send(frame(ip(family, sent.dst, sent.src)
                                    / transport("tcp", 80, sent.sport, flags="SA"))).one.payload
            assert reply.src == family.vip and reply.dst in clients
            assert checksums_hold(sent) and checksums_hold(reply)
    assert wire.host.drops() == {}
