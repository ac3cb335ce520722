# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Boots Debian's kernels under QEMU and runs guest.py in them."""
import json
import shlex

import pytest

from rig.machine import boot
from rig.netns import ROOT

VERIFIER_LIMIT = 1_000_000
# The kernel allows 512 bytes. The rest is kept for what is yet to be written.
STACK_BUDGET = 416


@pytest.mark.slow
@pytest.mark.parametrize("kernel, build", [("6.1", "build"), ("6.12", "build/clang-19")])
def test_kernel(kernel, build, tmp_path, record_property):
    (tmp_path / "run").write_text(
        f"cd {shlex.quote(str(ROOT))} && PATH=/usr/sbin:/usr/bin PCHLB_PATIENCE=30 BUILD={build} "
        "PYTHONPATH=tests python3 -B tests/kernels/guest.py /run/job/results\n")
    console = boot(kernel, tmp_path)
    assert (tmp_path / "results").exists(), console
    results = json.loads((tmp_path / "results").read_text())
    assert results["release"].startswith(f"{kernel}.")
    assert not results["failures"], console + "\n".join(results["failures"].values())
    assert results["passed"] and "WARNING" not in console, console
    for compiler, programs in results["verified"].items():
        record_property(f"instructions verified, and bytes of stack, on {kernel} with {compiler}",
                        {name: (each["instructions"], each["stack"])
                         for name, each in programs.items()})
        assert len(programs) >= 6
        for name, each in programs.items():
            assert 0 < each["instructions"] < VERIFIER_LIMIT / 2, (compiler, name)
            assert 0 < each["stack"] <= STACK_BUDGET, (compiler, name, each["chain"])
