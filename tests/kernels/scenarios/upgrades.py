# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Replacing the programs and their maps under open connections."""
from rig.family import FAMILIES, V4
from rig.lab import Lab
from rig.maps import layouts_in_use
from rig.netns import ROOT

from . import DATA, scenario, services


@scenario
def second_chance_and_upgrade(stack):
    lab = Lab(stack, backends=2)
    lab.attach("xdp")
    for host in lab.backends.values():
        lab.start_agent(host)
    services(lab, "gue", extra={"flows": "second-chance"})
    connections = [lab.connect(family) for family in FAMILIES for _ in range(6)]
    for family in FAMILIES:
        lab.lb.pchlb(f"backend drain {family.service()} {family.lan(11)}")
    lab.lb.pchlb("upgrade --max-flows 1000")
    assert {connection.echo(DATA[:20000]) for connection in connections} == {"11", "12"}


@scenario
def migration_from_release_0_1(stack):
    lab = Lab(stack, backends=2)
    old = [ROOT / "build/releases/0.1/build/pchlb"]
    if not old[0].exists():
        print("skipped: release 0.1 is built from git history, which this copy lacks")
        return
    lab.router.run("ethtool -K p2 gro on tx off")
    for command in ("attach eth0 --hook xdp", f"service add {V4.service()} --mode dsr",
                    f"backend add {V4.service()} {V4.lan(11)}"):
        lab.lb.run(old + command.split())
    connections = [lab.connect(V4) for _ in range(8)]
    assert {connection.echo(b"before") for connection in connections} == {"11"}
    lab.lb.pchlb(f"backend add {V4.service()} {V4.lan(12)}")
    assert layouts_in_use(lab.lb) == {3}
    assert {connection.echo(DATA[:20000]) for connection in connections} == {"11"}
