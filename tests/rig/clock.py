# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Lets time pass for a balancer, by moving every time in its maps into the past.

Waiting would make histories of many idle times take hours. The offsets are those of include/abi.
"""
import contextlib
import mmap
import struct
import time

import numpy

from .maps import held_maps, maps_of, opened

CLOCK_MONOTONIC_COARSE, JIFFIES_PER_TICK = 6, 64
LINE_WORDS, ID_MASK = 16, (1 << 24) - 1
# For each table of leases, the words in an entry and the place of its expiry time.
LEASES = {"pchlb_nat": (32, 21), "pchlb_flows": (4, 3), "pchlb_clients": (4, 3),
          "pchlb_quic_ids": (4, 3), "pchlb_syns": (4, 3)}
SETTLED_AT, PASTS, PAST_COUNT, PAST_UNTIL, PAST_KEPT = 13, 39, 40, 8, 10
FULL_AT = slice(154, 158)


@contextlib.contextmanager
def words_of(info):
    with opened(info) as fd:
        yield numpy.frombuffer(mmap.mmap(fd, info["bytes_value"] * info["max_entries"]), "u4")


def move_back(times, ticks):
    """A time of 0 stands for none, and one of all ones for never."""
    times -= numpy.minimum(numpy.maximum(times + 1, 2) - 2, ticks).astype("u4")


def age_services(maps, ticks):
    with words_of(maps[".data.pchlb"]) as state, words_of(maps["pchlb_arena"]) as arena:
        move_back(state[FULL_AT], ticks)
        line, mask = struct.unpack_from("2I", state, 8)
        for bucket in filter(None, arena[line * LINE_WORDS:][:mask + 1].tolist()):
            block = arena[(bucket & ID_MASK) * LINE_WORDS:]
            if not block[5:6].tobytes()[0]:
                continue  # A VIP's own entry has no protocol.
            pasts = block[block[PASTS] * LINE_WORDS:][:block[PAST_COUNT] * LINE_WORDS]
            for times in (block[SETTLED_AT:][:1], pasts[PAST_UNTIL::LINE_WORDS],
                          pasts[PAST_KEPT::LINE_WORDS]):
                move_back(times, ticks)


def age_flows(host, seconds):
    """Makes every flow, client and change look so much older."""
    ticks = round(seconds / time.clock_getres(CLOCK_MONOTONIC_COARSE) / JIFFIES_PER_TICK)
    host.pchlb("stats")  # Any command has the CPUs' logs stored.
    maps = maps_of(host)
    for info in (*maps.values(), *held_maps(host)):
        if info["name"] in LEASES and info["type"] == "array":
            size, place = LEASES[info["name"]]
            with words_of(info) as words:
                move_back(words[place::size], ticks)
    for name in ("pchlb_watches", "pchlb_holds"):
        with words_of(maps[name]) as words:
            move_back(words, ticks)
    age_services(maps, ticks)
