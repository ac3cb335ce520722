# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The examples in the manual, so that tests run the very text that users read."""
import os
import re

from .netns import BUILD, ROOT

PAGES = {path.name: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}


def blocks(page):
    return re.findall(r"^```\w*\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


def example(page, start):
    [block] = [block for block in blocks(page) if block.startswith(start)]
    return block


def shell(host, script, folder=None, **options):
    """Runs lines with pchlb, and whatever is in folder, on the PATH."""
    path = ":".join(str(part) for part in (folder, BUILD, os.environ["PATH"]) if part)
    return host.run(["bash", "-eo", "pipefail", "-c", script], cwd=folder,
                    env=os.environ | {"PATH": path}, **options).stdout
