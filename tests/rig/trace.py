# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""pchlb trace, running beside a test."""
import json
import subprocess

from .netns import PCHLB


class Trace:
    def __init__(self, host, folder, options=""):
        self.path = folder / "trace.json"
        with open(self.path, "w") as output:
            self.process = host.start(f"{PCHLB} trace --json {options}", text=True, stdout=output,
                                      stderr=subprocess.PIPE)
        assert "tracing" in self.process.stderr.readline()

    def events(self):
        """Those so far. The last line is left out until it is whole."""
        return [json.loads(line) for line in self.path.read_text().split("\n")[:-1]]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(10) == 0
