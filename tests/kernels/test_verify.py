# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""verify.c on the kernel that runs the tests, whose log may differ from that of the guests."""
import re
import subprocess

from rig.netns import ROOT


def verify(*paths):
    return subprocess.run([ROOT / "build/tests/kernels/verify", *paths], capture_output=True,
                          text=True)


def test_it_reads_this_kernels_log():
    done = verify(ROOT / "build/pchlb.bpf.o", ROOT / "build/agent.bpf.o")
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines()]
    assert len(rows) >= 6
    for name, instructions, stack, chain in rows:
        functions, frames = zip(*(link.split(":") for link in chain.split(",")))
        assert int(instructions) > 0 and functions[0] == name
        assert int(stack) == sum(map(int, frames))
    # A frame whose size was read as 0 counts as 32 bytes.
    assert max(map(int, re.findall(r":(\d+)", done.stdout))) > 32


def test_it_says_why_it_fails():
    done = verify(__file__)
    assert done.returncode == 1 and f"cannot open {__file__}" in done.stderr
