# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Services on ranges of ports and on prefixes."""
import ipaddress
import json

from rig.family import FAMILIES
from rig.lab import Lab

from . import scenario


def prefix_around(address, host_bits):
    return ipaddress.ip_network(address).supernet(host_bits)


@scenario
def ranges_and_prefixes(stack):
    """Each search for these goes through several chains of the directory."""
    lab = Lab(stack, backends=3)
    lab.attach("tc")
    # How many bits of its address vary, its ports, and its backend. The last one matches best.
    pools = [(2, "443", 11), (8, "1-1000", 11), (4, "80", 12), (0, "70-90", 13)]
    for count in (2, 3, 4):
        lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
            {"address": family.join(prefix_around(family.vip, host_bits), ports), "mode": "dsr",
             "backends": [family.lan(n)]}
            for family in FAMILIES for host_bits, ports, n in pools[:count]]}))
        assert {int(lab.connect(family).backend) for family in FAMILIES} == {pools[count - 1][2]}
    assert lab.lb.drops() == {}
