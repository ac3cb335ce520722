# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Boots Debian's kernels under QEMU, and runs the verifier and guest.py in them."""
import json
import shlex

import pytest

from rig.machine import boot
from rig.netns import ROOT

INSTRUCTION_BUDGET = 260_000
# The kernel allows 512 bytes. The rest is kept for what is yet to be written.
STACK_BUDGET = 384
# The second has another name, so that "-k 6.1" selects only the first.
KERNELS = ["6.1", pytest.param("6.12", id="6_12")]
BUILDS = {"6.1": "build", "6.12": "build/other-clang"}
# The modules of scenarios/, in parts of similar length. Each part gets a machine of its own.
PARTS = [("devices",), ("tunnels", "upgrades", "prefixes"), ("nat", "ipvs", "daemon")]
# These need no driver, so the build machine's own kernel stands for the newer ones.
OLDEST_ONLY = {"daemon"}

pytestmark = pytest.mark.slow


def run_in(kernel, job, command):
    """Runs a command that writes /run/job/results. Returns that text and the console."""
    (job / "run").write_text(f"uname -r >/run/job/release\ncd {shlex.quote(str(ROOT))} && "
                             f"{command} && : >/run/job/finished\n")
    console = boot(kernel, job)
    assert (job / "finished").exists() and "WARNING" not in console, console
    assert (job / "release").read_text().startswith(f"{kernel}.")
    return (job / "results").read_text(), console


@pytest.mark.parametrize("build", BUILDS.values())
@pytest.mark.parametrize("kernel", KERNELS)
def test_verifier(kernel, build, tmp_path, record_property):
    text, _ = run_in(kernel, tmp_path, f"build/tests/kernels/verify {build}/pchlb.bpf.o "
                                       f"{build}/agent.bpf.o >/run/job/results")
    programs = {name: (int(instructions), int(stack))
                for name, instructions, stack, _ in map(str.split, text.splitlines())}
    record_property(f"instructions verified, and bytes of stack, on {kernel} for {build}", programs)
    assert len(programs) >= 6
    for instructions, stack in programs.values():
        assert 0 < instructions < INSTRUCTION_BUDGET and 0 < stack <= STACK_BUDGET, text


@pytest.mark.parametrize("part", PARTS, ids="-".join)
@pytest.mark.parametrize("kernel", KERNELS)
def test_scenarios(kernel, part, tmp_path):
    assert {path.stem for path in (ROOT / "tests/kernels/scenarios").glob("[a-z]*.py")} == {
        subject for each in PARTS for subject in each}
    subjects = [subject for subject in part if kernel == "6.1" or subject not in OLDEST_ONLY]
    text, console = run_in(
        kernel, tmp_path, f"PATH=/usr/sbin:/usr/bin PCHLB_PATIENCE=120 BUILD={BUILDS[kernel]} "
        f"PYTHONPATH=tests python3 -B tests/kernels/guest.py /run/job/results {' '.join(subjects)}")
    print(console)
    failures = json.loads(text)
    assert not failures, "\n".join(failures.values())
