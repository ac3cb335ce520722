# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Holds the source to the layers that docs/architecture.md draws.

A module is a C file and the header of the same name. It uses another module if it includes one of
its files, or if its object needs a symbol that the other's object defines.
"""
import collections
import graphlib
import os
import pathlib
import re
import subprocess

import pytest

from rig.netns import BUILD, ROOT

DRAWING = (ROOT / "docs/architecture.md").read_text().split("## The source")[1].split("\n## ")[0]
FOLDERS = re.findall(r"^    [ |+-]*([\w/]+)/ ", DRAWING, re.M)
# The drawing's three branches. A folder may use itself and those before it in one of them.
BRANCHES = [[folder for folder in FOLDERS if folder.startswith(("include", *tops))]
            for tops in (["bpf/lib", "bpf/agent"], ["bpf/lib", "bpf/balancer"], ["user"])]


def sources_in(root):
    return {path.relative_to(root) for top in ("include", "bpf", "user")
            for path in (root / top).rglob("*.[ch]")}


def includes(root):
    """Pairs of a file and one that it includes."""
    sources = sources_in(root)
    return {(source, path) for source in sources
            for name in re.findall(r'^#include ["<](.*)[">]', (root / source).read_text(), re.M)
            for folder in (source.parent, "include", source.parts[0])
            if (path := pathlib.Path(os.path.normpath(f"{folder}/{name}"))) in sources}


def links(root, build):
    """Pairs of a C file of the command and one whose functions or variables it uses."""
    homes, needs = {}, []
    for source in sources_in(root):
        if source.parts[0] != "user" or source.suffix != ".c":
            continue
        listing = subprocess.check_output(
            ["nm", "--extern-only", "--portability", build / source.with_suffix(".o")], text=True)
        for name, kind, *_ in map(str.split, listing.splitlines()):
            if kind == "U":
                needs.append((source, name))
            else:
                homes[name] = source
    return {(source, homes[name]) for source, name in needs if name in homes}


def may_use(user, used):
    return any(user in branch and used in branch[:branch.index(user) + 1] for branch in BRANCHES)


def faults(pairs):
    found, modules = [], collections.defaultdict(set)
    for user, used in sorted(pairs):
        if not may_use(str(user.parent), str(used.parent)):
            found.append(f"{user} uses {used}")
        if user.with_suffix("") != used.with_suffix(""):
            modules[str(user.with_suffix(""))].add(str(used.with_suffix("")))
    try:
        graphlib.TopologicalSorter(modules).prepare()
    except graphlib.CycleError as error:
        found.append("a circle of " + ", ".join(sorted(set(error.args[1]))))
    return found


def test_the_drawing_has_each_folder_once():
    assert sorted(FOLDERS) == sorted({str(source.parent) for source in sources_in(ROOT)})


def test_the_source_keeps_to_the_layers():
    included, linked = includes(ROOT), links(ROOT, BUILD)
    assert min(len(included), len(linked)) > len(sources_in(ROOT))
    assert faults(included | linked) == []


def include(name):
    return f'#include "{name}"\n'


A_CALLS_B = "void b(void); void a(void) { b(); }"
B_CALLS_A = "void a(void); void b(void) { a(); }"
B = "void b(void) {}"
CIRCLE = "a circle of user/cli/a, user/cli/b"
BREACHES = {
    "an include of a later layer": (
        {"user/sys/a.h": include("store/b.h"), "user/store/b.h": ""},
        "user/sys/a.h uses user/store/b.h"),
    "the same by a relative path": (
        {"user/sys/a.h": include("../store/b.h"), "user/store/b.h": ""},
        "user/sys/a.h uses user/store/b.h"),
    "a call of a later layer, with no include": (
        {"user/sys/a.c": A_CALLS_B, "user/store/b.c": B},
        "user/sys/a.c uses user/store/b.c"),
    "a later part of the same layer": (
        {"user/model/settings/a.h": include("model/service/b.h"), "user/model/service/b.h": ""},
        "user/model/settings/a.h uses user/model/service/b.h"),
    "another branch": (
        {"bpf/balancer/a.h": include("agent/b.h"), "bpf/agent/b.h": ""},
        "bpf/balancer/a.h uses bpf/agent/b.h"),
    "a folder that is not drawn": (
        {"user/new/a.h": include("base/b.h"), "user/base/b.h": ""},
        "user/new/a.h uses user/base/b.h"),
    "a circle of includes": (
        {"user/cli/a.h": include("b.h"), "user/cli/b.h": include("a.h")}, CIRCLE),
    "a circle of calls": ({"user/cli/a.c": A_CALLS_B, "user/cli/b.c": B_CALLS_A}, CIRCLE),
    "a circle of modules, but not of files": (
        {"user/cli/a.c": include("b.h"), "user/cli/a.h": "",
         "user/cli/b.c": include("a.h"), "user/cli/b.h": ""}, CIRCLE),
    "a circle of one call and one include": (
        {"user/cli/a.c": A_CALLS_B, "user/cli/a.h": "", "user/cli/b.c": include("a.h") + B},
        CIRCLE),
}


@pytest.mark.parametrize("breach", BREACHES)
def test_a_breach_is_found(tmp_path, breach):
    files, fault = BREACHES[breach]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for source in tmp_path.rglob("*.c"):
        subprocess.check_call(["cc", "-c", source, "-o", source.with_suffix(".o")])
    assert faults(includes(tmp_path) | links(tmp_path, tmp_path)) == [fault]
