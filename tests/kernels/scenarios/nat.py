# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The NAT modes, with real sockets at both ends."""
import json

from rig.family import FAMILIES
from rig.lab import Lab
from rig.servers import Connection

from . import DATA, scenario

PORTS = {"fullnat": 80, "nat": 85}
BACKEND_PORTS = {"fullnat": 8080, "nat": 8085}


def sources_seen(backend, family, port):
    """The addresses from which a backend has TCP connections."""
    lines = backend.run(f"ss -Htn -{family.version} state established sport {port}").stdout
    return {line.split()[-1].rpartition(":")[0].strip("[]") for line in lines.splitlines()}


def both_modes(stack, hook):
    lab = Lab(stack, backends=1)
    backend = lab.backends[11]
    for family in FAMILIES:
        for port in BACKEND_PORTS.values():
            lab.servers.serve(backend, family, family.lan(11), port, "11")
        backend.ip(f"route replace default via {family.lan(2)}")
    lab.attach(hook)
    lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": family.service(PORTS[mode], proto), "mode": mode,
         "backends": [family.join(family.lan(11), BACKEND_PORTS[mode])]}
        for family in FAMILIES for mode in PORTS for proto in ("tcp", "udp")]}))
    for family in FAMILIES:
        for mode, source in (("fullnat", family.lan(2)), ("nat", family.client())):
            lab.connect(family, port=PORTS[mode]).echo(DATA)
            assert sources_seen(backend, family, BACKEND_PORTS[mode]) == {source}
            # The longer datagram goes in fragments.
            for size in (1000, 4000):
                assert lab.connect(family, "udp", port=PORTS[mode]).echo(DATA[:size]) == "11"
        Connection(lab.lb, family).echo(DATA)
    stats = lab.lb.json("stats")["services"]
    assert [item["packets"] > 0 < item["reply_packets"] for item in stats] == [True] * 8, stats
    assert (lab.lb.drops(), lab.checksum_errors()) == ({}, {})


@scenario
def nat_at_xdp(stack):
    both_modes(stack, "xdp")


@scenario
def nat_at_tc(stack):
    both_modes(stack, "tc")
