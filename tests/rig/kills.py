# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Killing the command just before each of its writes, one after the other."""
import itertools
import platform

import pytest

from .netns import BUILD, PCHLB, words

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64",
                            reason="it steps with the x86 trap flag")
# A write goes to a mapped map, to netlink, or to a file such as a sysctl.
each_kind_of_write = pytest.mark.parametrize(
    "kind", [pytest.param("memory", marks=on_x86), "sendto", "write"])


def run_killed(host, command, kind, number, **options):
    """Returns whether it was killed. If it made fewer writes than that, it must have succeeded."""
    if kind == "memory":
        prefix = ["env", f"LD_PRELOAD={BUILD}/tests/command/die_at_write.so",
                  f"DIE_AT_WRITE={number}"]
    elif kind == "sendto":
        prefix = ["env", f"LD_PRELOAD={BUILD}/tests/command/die_at_send.so",
                  f"DIE_AT_SEND={number}"]
    else:
        prefix = ["strace", "-o", "/dev/null", "-e", kind, "-e",
                  f"inject={kind}:signal=KILL:when={number}"]
    done = host.run([*prefix, PCHLB, *words(command)], check=False, **options)
    assert done.returncode in (0, -9), (number, done.stderr)
    return done.returncode == -9


def kills(host, command, kind, **options):
    """Yields the number of each write after killing the command there, until it is not killed."""
    for number in itertools.count(1):
        if not run_killed(host, command, kind, number, **options):
            return
        yield number
