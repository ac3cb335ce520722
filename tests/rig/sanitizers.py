# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Collects what the sanitizers say, even in a process that is expected to fail."""


class Reports:
    def __init__(self, folder):
        self.folder = folder
        self.env = {name: f"log_path={folder}/report" for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS")}

    def read(self):
        return "".join(path.read_text() for path in self.folder.glob("report.*"))
