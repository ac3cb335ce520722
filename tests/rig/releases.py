# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Earlier releases, as scripts/build-releases has built them."""
import json

import pytest

from .netns import ROOT, words


class Release:
    """The command of a release, on one host."""

    def __init__(self, host, version):
        self.host, self.build = host, ROOT / "build/releases" / version / "build"
        self.command = self.build / "pchlb"
        if not self.command.exists():
            pytest.skip(f"release {version} is built from git history, which this copy lacks")

    def pchlb(self, command, **options):
        return self.host.run([self.command, *words(command)], **options)

    def json(self, command):
        return json.loads(self.pchlb([*words(command), "--json"]).stdout)
