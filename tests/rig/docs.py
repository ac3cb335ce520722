# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The manual's examples and the help, so that tests run the very text that users read."""
import os
import re
import subprocess

from .netns import BUILD, PCHLB, ROOT

PAGES = {path.name: path for path in (ROOT / "README.md", ROOT / "CHANGELOG.md",
                                      *ROOT.glob("docs/*.md"))}


def blocks(page):
    return re.findall(r"^```\w*\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


def example(page, start):
    [block] = [block for block in blocks(page) if block.startswith(start)]
    return block


def help_of(command):
    return subprocess.check_output([PCHLB, *command.split(), "--help"], text=True)


def listed_commands():
    return re.findall(r"^  ([a-z]+(?: [a-z]+)?)  ", help_of(""), re.M)


def shell(host, script, folder=None, **options):
    """Runs lines with pchlb, and whatever is in folder, on the PATH."""
    path = ":".join(str(part) for part in (folder, BUILD, os.environ["PATH"]) if part)
    return host.run(["bash", "-eo", "pipefail", "-c", script], cwd=folder,
                    env=os.environ | {"PATH": path}, **options).stdout
