# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The quick pass changes no result, so no other test would notice a build that never took it."""
import ipaddress
import struct

from rig.family import FAMILIES, V4
from rig.maps import maps_of, memory_of
from rig.netns import eventually
from rig.wire import frame, ip, transport

LANE_AT, DSR_LANE = 52, 1  # in struct pchlb_service
FLOWS = {80: "stateless", 81: "track", 82: "second-chance"}


def test_usual_packets_take_it(bare_wire, proto):
    """Only the quick pass reads the lane, so a false one tells which pass sent a packet."""
    lb, cases = bare_wire.host, [(family, port) for family in FAMILIES for port in FLOWS]
    lb.pchlb("attach eth0 --hook xdp")
    for family, port in cases:
        lb.add_service(family.service(port, proto),
                       f"--mode gue --flows {FLOWS[port]} --remember 0s", [family.lan(11)])
    with memory_of(maps_of(lb)["pchlb_arena"]) as arena:
        for family, port in cases:
            vip = ipaddress.ip_address(f"::ffff:{V4.vip}" if family is V4 else family.vip)
            arena[arena.rfind(vip.packed + struct.pack("HH", port, port)) + LANE_AT] = DSR_LANE
    for family, port in cases:
        sent = bytes(frame(ip(family) / transport(proto, dport=port) / bytes(20)))
        assert len(bare_wire.send(sent).lan[0]) > len(sent)
        eventually(lambda: [data[12:] for data in bare_wire.send(sent).lan] == [sent[12:]])
