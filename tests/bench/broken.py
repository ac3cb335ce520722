# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Real connections that break, against the rate of pool changes and of a SYN flood.

No backend stops, so a perfect balancer breaks none. The flow tables are small, so that a flood
matters.
"""
import contextlib
import itertools
import random
import resource
import subprocess
import sys
import time

from rig import flood
from rig.crowd import Crowd
from rig.family import V4
from rig.lab import Lab

SECONDS, BACKENDS, MAX_FLOWS = 4, 10, 16384
CHANGES_A_SECOND, SYNS_A_SECOND = (0.25, 2.5, 10), (0, 5_000, 50_000)


def change_pool(lab, rate, rng):
    """Drains a backend or lets one return."""
    start, drained = time.monotonic(), set()
    for made in range(int(rate * SECONDS)):
        time.sleep(max(0, start + (made + 0.5) / rate - time.monotonic()))
        backend = rng.choice(sorted(drained if len(drained) == 3 else lab.backends))
        verb = "up" if backend in drained else "drain"
        lab.lb.pchlb(f"backend {verb} {V4.service()} {V4.lan(backend)}")
        drained ^= {backend}
    time.sleep(max(0, start + SECONDS - time.monotonic()))


def flood_size(process):
    process.terminate()
    return int(process.stdout.read())


def count_broken(stack, flows, rate, syns):
    lab = Lab(stack, backends=BACKENDS)
    lab.attach("tc", options=f"--max-flows {MAX_FLOWS}")
    for host in lab.backends.values():
        lab.start_agent(host)
    lab.lb.add_service(V4.service(), f"--mode gue --flows {flows}", map(V4.lan, lab.backends))
    lab.router.ip(f"route add blackhole {flood.FORGED[4]}")
    crowd = Crowd(lab, V4)
    flooding = syns and lab.router.start(
        [sys.executable, flood.__file__, 4, "lan", lab.lb.link("eth0")["address"], syns],
        stdout=subprocess.PIPE)
    start = time.monotonic()
    change_pool(lab, rate, random.Random(1))
    crowd.stop()
    sent = flooding and flood_size(flooding) / (time.monotonic() - start)
    crowd.use_all()
    broken = len(crowd.broken) + len(crowd.failed)
    return broken, broken + len(crowd.open), sent


def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print(f"connections broken of those opened, in {SECONDS} s")
    for flows, rate, syns in itertools.product(("stateless", "on-change", "track", "second-chance"),
                                               CHANGES_A_SECOND, SYNS_A_SECOND):
        with contextlib.ExitStack() as stack:
            broken, opened, sent = count_broken(stack, flows, rate, syns)
        print(f"  {flows:14} {rate:5} changes/s {syns:6} SYNs/s asked, {sent:6.0f} sent: "
              f"{broken} of {opened}", flush=True)


if __name__ == "__main__":
    main()
