# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What a packet costs over time, while the pool changes. Katran runs too if KATRAN_OBJ names it."""
import collections
import contextlib
import os
import statistics
import time

from bench.plots import lines
from bench.subjects import BACKENDS, Katran, Pchlb
from rig.family import V4

IDLE, END = 5, 32
TEN = " ".join(str(BACKENDS[V4] + n) for n in range(10))
# The flows never end, so the pool is put back to let the service settle.
EVENTS = {
    4: ("add 1", [f"backend add {{}} {BACKENDS[V4] + 100}"]),
    10: ("drain 10", [f"backend drain {{}} {TEN}"]),
    18: ("undo both", [f"backend up {{}} {TEN}", f"backend del {{}} {BACKENDS[V4] + 100}"]),
}


def main(stack):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    ours = {f"pchlb {flows}": Pchlb(stack, keep=flows, settings={"tcp-idle": f"{IDLE}s"})
            for flows in ("track", "on-change")}
    subjects = ({"Katran": Katran(stack)} if "KATRAN_OBJ" in os.environ else {}) | ours
    for subject in subjects.values():
        subject.warm()
    costs, pending = collections.defaultdict(lambda: collections.defaultdict(list)), dict(EVENTS)
    start = time.monotonic()
    while (second := int(time.monotonic() - start)) < END:
        for command in pending.pop(second, ("", []))[1]:
            for subject in ours.values():
                subject.change(command)
        for name, subject in subjects.items():
            costs[name][second + 0.5].append(subject.measure())
    for subject in subjects.values():
        subject.verify()
    series = {name: {second: statistics.median(values) for second, values in seconds.items()}
              for name, seconds in costs.items()}
    print("ns a packet, second by second")
    for name, points in series.items():
        print(f"  {name:16}", *(f"{cost:.0f}" for cost in points.values()))
    lines("change", f"seconds (100 backends, 1,048,576 flows, tcp-idle {IDLE}s)", "ns a packet",
          series, "linear", {second: label for second, (label, _) in EVENTS.items()})


if __name__ == "__main__":
    with contextlib.ExitStack() as outermost:
        main(outermost)
