# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Frames from AF_XDP through native XDP on a veth and back, counted where they arrive.

One CPU sends the frames, balances them and counts them, so the rates include all three.
"""
import collections
import contextlib
import os
import struct
import time

import numpy

from bench.af_xdp import Frames, Sender
from bench.figures import ratios, spread
from bench.subjects import BURST, CPUS, Katran, Pchlb, Subject, Wrap
from rig import libbpf
from rig.netns import BUILD

ROUNDS, FRAMES = 31, 64 * BURST
CHECKSUM_WORD, SOURCE_WORD = 12, 13  # of a frame


class Nftables(Subject):
    """Direct server return at the netdev hook, which is nftables' shortest way."""

    def load(self):
        # A veth takes XDP frames only while it has a program, or GRO.
        self.host.run("ethtool -K eth0 gro on")
        macs = ", ".join(f"{n} : 02:00:00:00:01:{n:02x}" for n in range(self.backends))
        self.host.run("nft -f -", input=f"""table netdev lb {{ chain in {{
            type filter hook ingress device eth0 priority 0
            ip daddr {self.first_vip} tcp dport 80 ether saddr set 02:00:00:00:00:02 \\
                ether daddr set jhash ip saddr . tcp sport mod {self.backends} map {{ {macs} }} \\
                fwd to eth0
        }}; }}""")
        return None, 0


SUBJECTS = {
    "only wrapping": (Wrap, {}),
    "stateless": (Pchlb, {}),
    "track": (Pchlb, {"keep": "track"}),
    "track, dsr": (Pchlb, {"mode": "dsr", "keep": "track"}),
    "Katran": (Katran, {}),
    "nftables, dsr": (Nftables, {}),
}
RATIOS = (("stateless", "Katran"), ("track", "Katran"), ("track, dsr", "nftables, dsr"),
          ("stateless", "only wrapping"))


class Cable:
    """Puts a sender and the sink at the other end of a subject's veth."""

    def __init__(self, stack, subject):
        self.subject, self.far_end = subject, subject.host.link("peer")["ifindex"]
        self.sink = libbpf.Object(stack, BUILD / "tests/bench/sink.bpf.o")
        with subject.host.entered():
            libbpf.attach_xdp(self.far_end, self.sink.program("sink"))
            if subject.program and not isinstance(subject, Pchlb):
                libbpf.attach_xdp(subject.ifindex, subject.program)
        if subject.program:
            subject.warm()
        self.sender = Sender(subject.host, self.far_end, frames_of(subject), FRAMES)

    def arrived(self):
        counts = libbpf.lookup(self.sink.map("arrived"), libbpf.u32(0), 8 * CPUS)
        return sum(struct.unpack(f"{CPUS}Q", counts))

    def measure(self):
        """Millions of frames that arrive a second, and the share of those sent."""
        self.sender.queue()
        before, start = self.arrived(), time.perf_counter()
        self.sender.send()
        seconds = time.perf_counter() - start
        arrived = self.arrived() - before
        assert arrived, "nothing came back"
        return arrived / seconds / 1e6, arrived / FRAMES


def frames_of(subject):
    """One for each of its flows, in the order of its driver."""
    rows = numpy.tile(numpy.frombuffer(subject.frame, "u1"), (subject.flows, 1))
    flows = numpy.arange(subject.flows) * 2654435761 % subject.flows
    words = rows.view(">u2")
    words[:, SOURCE_WORD] |= (flows >> 16).astype("u2")
    words[:, SOURCE_WORD + 1] = flows.astype("u2")
    total = (~words[:, CHECKSUM_WORD]).astype(int) + (flows >> 16) + (flows & 0xffff)
    words[:, CHECKSUM_WORD] = 0xffff - ((total - 1) % 0xffff + 1)
    return Frames(rows)


def main(stack):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    cables = {name: Cable(stack, kind(stack, **options))
              for name, (kind, options) in SUBJECTS.items()
              if kind is not Katran or "KATRAN_OBJ" in os.environ}
    rates, shares = collections.defaultdict(list), collections.defaultdict(list)
    for _ in range(ROUNDS):
        for name, cable in cables.items():
            rate, share = cable.measure()
            rates[name].append(rate)
            shares[name].append(share)
    print(f"million frames a second: the median of {ROUNDS} rounds, and the quartiles")
    for name in cables:
        print(f"  {name:16} {spread(rates[name], 2)}  {sum(shares[name]) / ROUNDS:.2%} arrived")
    print("ratios, taken within each round")
    for first, second in RATIOS:
        if second in rates:
            print(f"  {spread(ratios(rates[first], rates[second]), 2)}  {first} / {second}")


if __name__ == "__main__":
    with contextlib.ExitStack() as outermost:
        main(outermost)
