# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The large maps are made when they are first needed, under traffic."""
import concurrent.futures
import json
import struct

import pytest

from rig import libbpf
from rig.family import V4, V6
from rig.maps import held_maps, maps_of, memory_of, opened
from rig.netns import OBJECT
from rig.wire import frame, ip, mac, transport

CHUNK_IDS, CPUS = 512, libbpf.lib.libbpf_num_possible_cpus()
FILTER_BYTES = 4096


def names(host):
    return sorted(each["name"] for each in held_maps(host))


@pytest.mark.parametrize("attach", ["command", "ip link"])
def test_each_map_comes_with_its_first_user_and_no_packet_is_lost(stack, bare_wire, attach):
    host, packets = bare_wire.host, [frame(ip(V4) / transport("udp", n)) for n in range(1000, 1020)]
    if attach == "ip link":
        host.run(f"ip link set dev eth0 xdp obj {OBJECT} sec xdp")
    host.pchlb("attach eth0 --hook xdp")
    program = host.link("eth0")["xdp"]["prog"]["id"]
    assert names(host) == []
    host.add_service(V4.service(80, "udp"), "--mode dsr --flows stateless", [V4.lan(11)])

    def grow():
        expected = ["pchlb_chunk"]
        for command, more in (
                ("status", []),
                (f"service add {V4.service(1)} --mode ipip", ["pchlb_flows"]),
                (f"service add {V6.service(1)} --mode ipip", ["pchlb_flow_addr"]),
                (f"service add {V4.service(2)} --mode nat",
                 ["pchlb_nat", "pchlb_nat_hint", "pchlb_nat_index"]),
                (["backend", "add", V4.service(1),
                  *(f"10.9.{n >> 8}.{n & 255}" for n in range(1000))],
                 ["pchlb_chunk"])):
            host.pchlb(command)
            expected += more
            assert names(host) == sorted(expected), command

    growing = stack.enter_context(concurrent.futures.ThreadPoolExecutor()).submit(grow)
    sent = 0
    while not growing.done():
        assert len(bare_wire.send(*packets).lan) == len(packets)
        sent += len(packets)
    growing.result()
    assert host.json(f"stats {V4.service(80, 'udp')}")["services"][0]["packets"] == sent > 0
    assert host.link("eth0")["xdp"]["prog"]["id"] == program


def test_backends_that_come_and_go_take_no_more_counters(wire):
    host = wire.host
    for round in range(12):
        host.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": V4.service(), "mode": "ipip", "flows": "stateless",
             "backends": [f"10.{round + 1}.0.{n}" for n in range(1, 251)]}]}))
        assert wire.send(frame(ip(V4) / transport("tcp"))).one.payload.dst.startswith(
            f"10.{round + 1}.")
        [service] = host.json("stats")["services"]
        assert (service["packets"], sum(each["packets"] for each in service["backends"])) == (
            round + 1, 1)
    assert names(host) == ["pchlb_chunk"]


@pytest.mark.parametrize("start", [2**30 - 1, 2**32 - 1, 2**41 - 1])
def test_counts_go_on_past_their_low_words(wire, start):
    host = wire.host
    host.add_service(V4.service(), "--mode dsr --flows stateless", [V4.lan(11)])
    counts = bytearray(64 * CHUNK_IDS)
    struct.pack_into("2I", counts, 8, start % 2**32, start % 2**32)
    struct.pack_into("2I", counts, 8 * CHUNK_IDS + 8, start >> 30, start >> 30)
    [chunk] = held_maps(host)
    with opened(chunk) as fd:
        libbpf.update(fd, libbpf.u32(0), bytes(counts) * CPUS)
    for sent in (1, 2):
        assert wire.send(frame(ip(V4) / transport("tcp"))).one.dst == mac(11)
        [service] = host.json("stats")["services"]
        assert (service["packets"], service["bytes"]) == (CPUS * start + sent,
                                                          CPUS * start + 40 * sent)


def test_the_filter_of_vips_follows_the_services(wire):
    def marked():
        with memory_of(maps_of(wire.host)[".data.pchlb"]) as state:
            return sum(state[-FILTER_BYTES:])

    for command, count in (("add 198.18.0.1:80 --mode dsr", 1), ("add 198.18.0.1:81 --mode dsr", 1),
                           ("add [2001:db8::/64]:80 --mode dsr", 1 + FILTER_BYTES // 2),
                           ("del [2001:db8::/64]:80", 1), ("del 198.18.0.1:80", 1),
                           ("del 198.18.0.1:81", 0)):
        wire.host.pchlb(f"service {command}")
        assert marked() == count, command


def next_hops_in_use(host, among_the_first=32768):
    """The table of next hops is at the start of the arena."""
    with memory_of(maps_of(host)["pchlb_arena"]) as arena:
        return sum(any(arena[64 * n:64 * n + 64]) for n in range(among_the_first))


def test_backends_behind_one_router_share_a_next_hop(wire):
    backends = [f"10.9.0.{n}" for n in range(1, 41)]
    for port in (80, 81):
        wire.host.add_service(V4.service(port), "--mode ipip", backends)
    out = wire.flood([frame(ip(V4) / transport("tcp", sport, port))
                      for sport in range(1000, 1200) for port in (80, 81)])
    assert len({data[30:34] for data in out}) == len(backends)
    assert next_hops_in_use(wire.host) == 1


def test_each_backend_in_dsr_has_one_next_hop(wire):
    macs = {f"10.9.{n >> 8}.{n & 255}": bytes([2, 0, 0, 9, n >> 8, n & 255])
            for n in range(1, 1501)}
    wire.host.ip("route add 10.9.0.0/16 dev eth0", *(
        f"neigh add {address} lladdr {each.hex(':')} dev eth0" for address, each in macs.items()))
    wire.host.add_service(V4.service(80, "udp"), "--mode dsr --flows stateless", macs)
    start = bytes(frame(ip(V4) / transport("udp", chksum=0)))
    frames = [start[:34] + port.to_bytes(2, "big") + start[36:] for port in range(1000, 4000)]
    # The first packet to a backend looks its route up, and later ones read the next hop.
    first, again = ({data[34:36]: data[:6] for data in wire.flood(frames)} for _ in range(2))
    assert first == again and len(first) == len(frames)
    assert set(first.values()) <= set(macs.values())
    assert next_hops_in_use(wire.host) == len(set(first.values())) > 0.8 * len(macs)
    # They keep close together, so that packets touch few pages.
    assert next_hops_in_use(wire.host, among_the_first=4096) > 0.75 * next_hops_in_use(wire.host)
