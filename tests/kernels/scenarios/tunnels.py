# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The tunnel modes, to the kernel's own tunnel drivers and to the agent."""
from rig.docs import example, shell
from rig.family import FAMILIES, HOOKS, V4, V6
from rig.lab import Lab

from . import scenario, services, transfer


@scenario
def the_kernels_own_tunnels(stack):
    lab = Lab(stack, backends=1)
    backend = lab.backends[11]
    shell(backend, example("modes.md", "ip link set tunl0 up") + "ip fou add port 6080 gue -6")
    for hook in HOOKS:
        lab.attach(hook)
        for mode in ("ipip", "gue"):
            for outer in FAMILIES:
                services(lab, mode, outer)
                transfer(lab)
    assert lab.checksum_errors() == {}


@scenario
def the_agent(stack):
    lab = Lab(stack, backends=1)
    lab.attach("tc")
    lab.start_agent(lab.backends[11])
    for mode, outer in (("ipip", V6), ("gue", V4)):
        services(lab, mode, outer)
        transfer(lab)
    # The second round takes away the backend of the first one's connections.
    drops = lab.lb.drops()
    assert set(drops) <= {"ended"} and lab.checksum_errors() == {}, drops
