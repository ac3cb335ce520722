# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Boots Debian's kernels under QEMU and runs guest.py in them."""
import json
import shlex

import pytest

from rig.machine import boot
from rig.netns import ROOT

VERIFIER_LIMIT = 1_000_000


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
    for compiler, counts in results["verified"].items():
        assert len(counts) >= 6 and 0 < max(counts.values()) < VERIFIER_LIMIT / 2
        record_property(f"instructions verified on {kernel} with {compiler}", counts)
