# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs the program that is attached to a wire on two CPUs at once, through in_step.bpf.c."""
import concurrent.futures
import contextlib
import fcntl
import mmap
import os
import threading

import numpy

from . import libbpf
from .maps import tc_program
from .netns import BUILD, PATIENCE

# Read before any fixture confines the process to one of them.
CPUS = sorted(os.sched_getaffinity(0))[:2]
STEPS = 512
STEP = numpy.dtype([("arrivals", "i8"), ("start", "i8"), ("lag", "i8"),
                    ("arrived", "i8", 2), ("entered", "i8", 2)])
BOARD = numpy.dtype([("second_cpu", "i8"), ("next", "i8", 2), ("steps", STEP, STEPS)])
XDP_PASS = 2
SENT = {"xdp": (3, 4), "tc": (7,)}  # XDP_TX and XDP_REDIRECT; TC_ACT_REDIRECT
DROPPED = {"xdp": 1, "tc": 2}
# The kernel's time for a run includes some work before and after the program.
MARGIN_NS = 100


class TwoCpus:
    """@overlaps counts the pairs of frames that were in the program at the same time."""

    def __init__(self, stack, host, hook):
        self.host, self.hook, self.overlaps = host, hook, 0
        link, xdp = host.link("eth0"), hook == "xdp"
        attached = link["xdp"]["prog"]["id"] if xdp else tc_program(host, "eth0")
        self.alone = libbpf.Runner(stack, attached, link["ifindex"], xdp)
        gate = libbpf.Object(stack, BUILD / "tests/rig/in_step.bpf.o", as_xdp=False)
        libbpf.update(gate.map(f"{hook}_target"), libbpf.u32(0), libbpf.u32(self.alone.fd))
        entrance = libbpf.id_of(gate.program(f"gate_{hook}"))
        self.runners = [libbpf.Runner(stack, entrance, link["ifindex"], xdp) for _ in CPUS]
        self.board = numpy.frombuffer(mmap.mmap(gate.map("board"), BOARD.itemsize), BOARD)
        self.threads = stack.enter_context(concurrent.futures.ThreadPoolExecutor(2))
        self.ready = threading.Barrier(2, timeout=PATIENCE)

    def run_on(self, cpu, runner, frames):
        os.sched_setaffinity(0, {cpu})
        # On a busy machine, two ordinary threads may hardly ever have their CPUs at the same time.
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        with self.host.entered():
            self.ready.wait()
            return [(*runner.run(frame), runner.options.duration) for frame in frames]

    def run_alone(self, frame):
        with self.host.entered():
            return self.alone.run(frame)

    def sent(self, frame, verdict, out, may_drop=False):
        """XDP leaves a packet to tc now and then, to check a neighbour. That one is sent again."""
        for _ in range(10):
            if (self.hook, verdict) != ("xdp", XDP_PASS):
                break
            verdict, out = self.run_alone(frame)
        if may_drop and verdict == DROPPED[self.hook]:
            return None
        assert verdict in SENT[self.hook], self.host.counters()
        return out

    def send_alone(self, frame):
        return self.sent(frame, *self.run_alone(frame))

    def send(self, first, second, may_drop=False, lags=0):
        """Runs the frames of two lists in pairs. Returns the two lists as the program sent them.

        Each frame of the first list starts later than its partner, by its @lags in nanoseconds.
        """
        assert len(first) == len(second) <= STEPS
        self.board.fill(0)
        self.board["second_cpu"] = CPUS[1]
        self.board["steps"][0]["lag"][:len(first)] = lags
        # Two cases at once could each hold one CPU, and spin there in vain for the other.
        with open(__file__) as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            results = list(self.threads.map(self.run_on, CPUS, self.runners, (first, second)))
        steps = self.board["steps"][0][:len(first)]
        left = steps["arrived"] + numpy.transpose([[run[2] for run in runs] for runs in results])
        self.overlaps += int(sum(left.min(1) - steps["entered"].max(1) > MARGIN_NS))
        return [[self.sent(frame, *run[:2], may_drop) for frame, run in zip(frames, runs)]
                for frames, runs in zip((first, second), results)]
