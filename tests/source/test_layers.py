# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Holds the source to the layers that docs/architecture.md draws."""
import graphlib
import pathlib
import re
import subprocess

import pytest

from rig.netns import BUILD, ROOT

# A file may use those of its own folder, and of the folders before that in one list.
PROGRAMS = [
    ["include", "include/abi", "bpf/lib", "bpf/balancer/core", "bpf/balancer/lookup",
     "bpf/balancer/forward", "bpf/balancer/reply", "bpf/balancer"],
    ["include", "include/abi", "bpf/lib", "bpf/agent"],
    ["include", "include/abi", "user/base", "user/model", "user/config", "user/config/import",
     "user/sys", "user/store", "user/control", "user/sync", "user/doctor",
     "user/daemon", "user/cli"],
]
SOURCES = {path.relative_to(ROOT) for top in ("include", "bpf", "user")
           for path in (ROOT / top).rglob("*.[ch]")}


def included_by(source):
    names = re.findall(r'^#include "(.*)"', (ROOT / source).read_text(), re.M)
    return {path for name in names for folder in (source.parent, "include", source.parts[0])
            if (path := pathlib.Path(folder, name)) in SOURCES}


def symbols(source, option):
    return set(subprocess.check_output(
        ["nm", "--extern-only", "--just-symbols", option, BUILD / source.with_suffix(".o")],
        text=True).split())


def calls():
    """For each C file of the command, the files whose functions or variables it uses."""
    sources = [path for path in SOURCES if path.parts[0] == "user" and path.suffix == ".c"]
    homes = {name: source for source in sources for name in symbols(source, "--defined-only")}
    return {source: {homes[name] for name in symbols(source, "--undefined-only") if name in homes}
            for source in sources}


def faults(uses):
    def is_allowed(user, used):
        return any(user in layers and used in layers[:layers.index(user) + 1]
                   for layers in PROGRAMS)

    found = [f"{source} uses {used}" for source in uses for used in uses[source]
             if not is_allowed(str(source.parent), str(used.parent))]
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        found.append("a circle: " + " <- ".join(map(str, error.args[1])))
    return found


def test_includes_keep_to_the_layers():
    uses = {source: included_by(source) for source in SOURCES}
    assert sum(map(len, uses.values())) > len(SOURCES) and faults(uses) == []


def test_calls_keep_to_the_layers():
    uses = calls()
    assert sum(map(len, uses.values())) > len(uses) and faults(uses) == []


@pytest.mark.parametrize("uses", [
    {"user/sys/a.c": ["user/store/b.c"]},
    {"bpf/agent/a.c": ["bpf/balancer/core/b.h"]},
    {"user/new/a.c": ["user/base/b.c"]},
    {"user/cli/a.c": ["user/cli/b.c"], "user/cli/b.c": ["user/cli/a.c"]}])
def test_a_breach_is_found(uses):
    assert len(faults({pathlib.Path(source): set(map(pathlib.Path, used))
                       for source, used in uses.items()})) == 1
