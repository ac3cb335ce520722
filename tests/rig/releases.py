# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Releases: earlier ones as scripts/build-releases has built them, and this one as it is."""
import json

import pytest

from .netns import BUILD, PCHLB, ROOT, words


class Release:
    """The command of a release, on one host."""

    def __init__(self, host, version):
        self.host, self.build = host, ROOT / "build/releases" / version / "build"
        if host.run([PCHLB, "--version"]).stdout.split()[1].startswith(f"{version}."):
            self.build = BUILD
        self.command = self.build / "pchlb"
        if not self.command.exists():
            pytest.skip(f"release {version} is built from git history, which this copy lacks")

    def pchlb(self, command, **options):
        return self.host.run([self.command, *words(command)], **options)

    def json(self, command):
        return json.loads(self.pchlb([*words(command), "--json"]).stdout)
