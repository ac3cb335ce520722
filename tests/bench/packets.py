# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What a packet costs in the XDP program.

Katran runs too if KATRAN_OBJ names its object, and another pchlb if PCHLB_BASELINE names that.
Arguments pick the subjects whose names match them, as regular expressions.
"""
import collections
import contextlib
import os
import re
import sys

from bench.figures import ratios, spread
from bench.plots import bars
from bench.subjects import BACKENDS, CONNECTIONS, SKEWED, Baseline, Katran, Pchlb, Wrap
from rig.family import V4, V6

ROUNDS = 61
LOADS, ROUNDS_A_LOAD = 6, 10  # beside the baseline
NAT = {"keep": "track", "flows": 1 << 16}
ON_CHANGE, TRACK = {"keep": "on-change"}, {"keep": "track"}
EACH_BACKEND = " ".join(str(BACKENDS[V4] + n) for n in range(100))
BOTH = {"UDP": {"udp": True}, "skewed": {"pattern": SKEWED}, "256 services": {"services": 256},
        "whole connections": {"pattern": CONNECTIONS}}
LEAST = {"settings": {"balance": "least-connections"}}
BALANCES = {"hash": {}, "least-connections": LEAST,
            "least-connections of 16": LEAST | {"backends": 16}}
SUBJECTS = {
    "Katran": (Katran, {}),
    "Katran, table bypassed": (Katran, {"bypass": True}),
    "stateless": (Pchlb, {}),
    "on-change": (Pchlb, ON_CHANGE),
    "second-chance": (Pchlb, {"mode": "gue", "keep": "second-chance"}),
    "track": (Pchlb, {"keep": "track"}),
    "only wrapping": (Wrap, {}),
    "on-change, a 101st backend": (
        Pchlb, {**ON_CHANGE, "change": f"backend add {{}} {BACKENDS[V4] + 100}"}),
    "on-change, all watched, few moved": (
        Pchlb, {**ON_CHANGE, "change": f"backend set {{}} {EACH_BACKEND} --shed 1"}),
    "on-change, all watched, all moved": (
        Pchlb, {**ON_CHANGE, "change": "service set {} --seed 1"}),
    "track, a 101st backend": (
        Pchlb, {**TRACK, "change": f"backend add {{}} {BACKENDS[V4] + 100}"}),
    "track, all watched, few moved": (
        Pchlb, {**TRACK, "change": f"backend set {{}} {EACH_BACKEND} --shed 1"}),
    "track, all watched, all moved": (Pchlb, {**TRACK, "change": "service set {} --seed 1"}),
    **{f"{name}, {case}": (kind, options | traffic) for case, traffic in BOTH.items()
       for name, kind, options in (("Katran", Katran, {}), ("track", Pchlb, TRACK))},
    "persistence": (Pchlb, {"settings": {"persistence": "15m"}}),
    **{f"balance {name}{case}": (Pchlb, {"keep": "track", "flows": 1 << 16} | options | traffic)
       for name, options in BALANCES.items()
       for case, traffic in (("", {}), (", whole connections", {"pattern": CONNECTIONS}))},
    "half down": (Pchlb, {"down": 50}),
    "Katran, table bypassed, 256 services": (Katran, {"bypass": True, "services": 256}),
    "stateless, 256 services": (Pchlb, {"services": 256}),
    "Katran, SYN flood": (Katran, {"syn": True}),
    "stateless, SYN flood": (Pchlb, {"syn": True}),
    "track, SYN flood": (Pchlb, {"keep": "track", "syn": True}),
    "Katran, not ours": (Katran, {"foreign": True}),
    "not ours": (Pchlb, {"foreign": True}),
    "Katran, QUIC": (Katran, {"quic": True}),
    "quic-id": (Pchlb, {"keep": "track", "quic": True, "server_ids": True}),
    "quic, tracked": (Pchlb, {"keep": "track", "quic": True, "settings": {"udp-idle": "15m"}}),
    "a prefix, 256 VIPs": (Pchlb, {"services": 256, "prefix": True}),
    "not ours, beside a prefix": (Pchlb, {"foreign": True, "prefix": True}),
    "64 backends": (Pchlb, {"backends": 64}),
    "65 backends (the worst n)": (Pchlb, {"backends": 65}),
    "65,536 backends": (Pchlb, {"backends": 65536}),
    "4,096 services of 16": (Pchlb, {"services": 4096, "backends": 16}),
    "VLAN": (Pchlb, {"tagged": True}),
    "mixed families": (Pchlb, {"mixed": True}),
    "backups": (Pchlb, {"backup": True}),
    "unmatched trace": (Pchlb, {"traced": True}),
    "IPv6": (Pchlb, {"family": V6}),
    "gue": (Pchlb, {"mode": "gue"}),
    "dsr": (Pchlb, {"mode": "dsr"}),
    "nat, 65,536 flows": (Pchlb, {"mode": "nat", **NAT}),
    "fullnat, 65,536 flows": (Pchlb, {"mode": "fullnat", **NAT}),
}
# The cost of the first over that of the second.
RATIOS = [
    ("Katran", "stateless"), ("Katran, table bypassed", "stateless"),
    ("Katran, table bypassed, 256 services", "stateless, 256 services"),
    ("Katran", "second-chance"), ("Katran", "track"), ("Katran", "on-change"),
    ("Katran", "on-change, a 101st backend"), ("on-change", "stateless"),
    ("Katran", "track, a 101st backend"), *((f"Katran, {case}", f"track, {case}") for case in BOTH),
    *(("Katran", f"{keep}, all watched, {moved} moved") for keep in ("track", "on-change")
      for moved in ("few", "all")),
    ("Katran, SYN flood", "stateless, SYN flood"), ("Katran, SYN flood", "track, SYN flood"),
    ("Katran, not ours", "not ours"), ("65,536 backends", "64 backends"),
    ("Katran, QUIC", "quic-id"), ("quic, tracked", "track"), ("a prefix, 256 VIPs", "stateless"),
    *((f"balance {name}{case}", f"balance hash{case}") for name in list(BALANCES)[1:]
      for case in ("", ", whole connections")),
    ("4,096 services of 16", "64 backends"), ("stateless", "only wrapping"),
    *((name, "stateless") for name in ("half down", "VLAN", "mixed families", "backups",
                                       "unmatched trace", "nat, 65,536 flows",
                                       "fullnat, 65,536 flows")),
]


def chosen(wanted):
    return {name: subject for name, subject in SUBJECTS.items()
            if not wanted or any(re.search(pattern, name) for pattern in wanted)}


def compare_subjects(stack, wanted, cpus):
    subjects = {}
    for name, (kind, options) in chosen(wanted).items():
        if kind is not Katran or "KATRAN_OBJ" in os.environ:
            subjects[name] = kind(stack, **options)
    costs = collections.defaultdict(list)
    for subject in subjects.values():
        subject.warm()
    for _ in range(ROUNDS):
        for name, subject in subjects.items():
            costs[name].append(subject.measure())
        for name in ("stateless", "track") if len(cpus) == 2 and not wanted else ():
            costs[f"{name}, on each of two CPUs"].append(subjects[name].measure(cpus))
    for subject in subjects.values():
        subject.verify()
    print(f"ns a packet: the median of {ROUNDS} rounds, and the quartiles")
    for name, values in costs.items():
        print(f"  {name:40} {spread(values)}")
    print("ratios, taken within each round")
    for first, second in RATIOS:
        if {first, second} <= set(costs):
            print(f"  {spread(ratios(costs[first], costs[second]), 2)}  {first} / {second}")
    if not wanted:
        bars("packets", "ns a packet (IPIP, 1,048,576 flows, 100 backends); less is better",
             {name: costs[name] for name in list(SUBJECTS)[:6] if name in costs})


def baseline_over(kind, options):
    """The baseline's cost over that of kind, round by round.

    Where a program and its maps land in memory changes its speed, so both are loaded several times.
    """
    found = []
    for load in range(LOADS):
        with contextlib.ExitStack() as stack:
            pair = [Baseline(stack, **options), kind(stack, **options)]
            order = -1 if load % 2 else 1
            first, second = pair[::order]
            for subject in pair:
                subject.warm()
            costs = [first.measure_beside(second)[::order] for _ in range(ROUNDS_A_LOAD)]
            found += ratios(*zip(*costs))
            for subject in pair:
                subject.verify()
    return found


def compare_with_baseline(wanted):
    print("the baseline's cost over this build's: 1 or more is no loss")
    for name, (kind, options) in chosen(wanted).items():
        if kind is Pchlb and Baseline.has(**options):
            print(f"  {spread(baseline_over(kind, options), 2)}  baseline: {name} / {name}")
    print(f"  {spread(baseline_over(Baseline, {}), 2)}  the baseline beside itself, for the noise")


def main(wanted):
    cpus = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, {cpus[0]})
    with contextlib.ExitStack() as stack:
        compare_subjects(stack, wanted, cpus)
    if Baseline.command:
        compare_with_baseline(wanted)


if __name__ == "__main__":
    main(sys.argv[1:])
