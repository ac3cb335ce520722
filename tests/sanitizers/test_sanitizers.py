# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs the unit and command tests again, on a build with ASan and UBSan."""
import os
import subprocess
import sys

import pytest

from rig.netns import ROOT, SANITIZED
from rig.sanitizers import Reports

FILES = sorted(str(path.relative_to(ROOT)) for folder in ("unit", "command")
               for path in (ROOT / "tests" / folder).glob("test_*.py")
               if "pytestmark = pytest.mark.slow" not in path.read_text())


@pytest.mark.slow
def test_the_build_has_both():
    symbols = subprocess.check_output(["nm", SANITIZED / "pchlb"], text=True)
    assert "__asan_report_load8" in symbols and "__ubsan_handle_type_mismatch_v1_abort" in symbols


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES)
def test_sanitized(file, tmp_path):
    reports = Reports(tmp_path)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", "not slow", f"--basetemp={tmp_path}/t", file],
        cwd=ROOT, capture_output=True, text=True,
        env=os.environ | reports.env | {"BUILD": str(SANITIZED)})
    assert not reports.read()
    assert done.returncode == 0, done.stdout
