# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Times that wrap, and a machine that stands still. The offsets are those of include/abi."""
from rig.clock import LINE_WORDS, words_of
from rig.family import V4
from rig.maps import maps_of
from rig.netns import eventually
from rig.pool import Pool
from rig.wire import frame, ip, mac, transport

NEXT_HOPS, HOP_USED, PUNT_UNTIL, SWEPT, WRAP = 32768, 14, 48, 95, 1 << 16


def test_a_route_is_not_fresh_again_after_65536_ticks(wire):
    """Moving the whole times back, and not those of 16 bits, lets so many ticks pass."""
    host = wire.host
    for port, backend in ((80, 100), (81, 101)):
        host.add_service(V4.service(port), "--mode ipip", [V4.client(backend)])
    first, second = (bytes(frame(ip(V4) / transport("tcp", dport=port))) for port in (80, 81))
    maps = maps_of(host)
    with words_of(maps["pchlb_arena"]) as arena, words_of(maps[".data.pchlb"]) as state:
        used = arena[HOP_USED:NEXT_HOPS * LINE_WORDS:LINE_WORDS]
        # The second time, another backend's packet has just used the old next hop.
        for gateway, others in ((11, []), (12, [second])):
            host.ip(f"route replace {V4.client(100)} via {V4.lan(1)}")
            eventually(lambda: wire.send(first).one.dst == mac(1))
            host.ip(f"route replace {V4.client(100)} via {V4.lan(gateway)}")
            used[used > 0] -= WRAP
            state[SWEPT] -= WRAP
            wire.send(*others)
            assert wire.send(first).one.dst == mac(gateway)


def test_a_punted_packet_is_balanced_after_a_stall(bare_wire):
    host = bare_wire.host
    host.attach("eth0 --hook xdp")
    pool = Pool(bare_wire, V4)
    host.pchlb(f"backend add {pool.service} {V4.far(11)} --weight 1000")
    assert bare_wire.send(pool.frame(1)).far and host.counters()["assisted"]
    host.ip("link set dev eth0 xdp off")
    with words_of(maps_of(host)[".data.pchlb"]) as state:
        state[PUNT_UNTIL + 1] = state[PUNT_UNTIL] = 0
    # It reaches the punt handler as one that XDP had punted long before.
    assert bare_wire.send(pool.frame(1)).far
    eventually(lambda: bare_wire.send(pool.frame(1)).passed)
