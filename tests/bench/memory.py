# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The memory of a balancer's maps, as the kernel counts it, and as it would be on more CPUs."""
import contextlib
import json
import pathlib
import re

from bench.subjects import CPUS
from rig.maps import held_maps, maps_of, opened
from rig.netns import Host

MANY_CPUS, BACKENDS, MIB = 256, 1000, 2**20
SERVICES = {"stateless": {"mode": "ipip", "flows": "stateless"}, "track": {"mode": "ipip"},
            "fullnat": {"mode": "fullnat"}}


def measured_bytes(info):
    with opened(info) as fd:
        text = pathlib.Path(f"/proc/self/fdinfo/{fd}").read_text()
    return int(re.search(r"memlock:\s+(\d+)", text)[1])


def bytes_for_each_cpu(info):
    per_cpu = "percpu" in info["type"]
    return -(-info["bytes_value"] // 8) * 8 * info["max_entries"] if per_cpu else 0


def main(stack):
    print(f"MiB in all maps, with {BACKENDS} backends")
    for name, options in SERVICES.items():
        host = Host(stack)
        host.ip("link add eth0 up type veth peer name peer", "link set peer up",
                "addr add 10.0.0.2/8 dev eth0")
        host.pchlb("apply -", input=json.dumps({
            "version": 1, "interfaces": [{"name": "eth0"}], "services": [
                {"address": "198.18.0.1:80", **options,
                 "backends": [f"10.1.{n >> 8}.{n & 255}" for n in range(BACKENDS)]}]}))
        maps = [*maps_of(host).values(), *held_maps(host)]
        now = sum(map(measured_bytes, maps))
        more = (MANY_CPUS - CPUS) * sum(map(bytes_for_each_cpu, maps))
        print(f"  {name:10} {now / MIB:6.1f} measured on {CPUS} CPUs, "
              f"{(now + more) / MIB:6.1f} worked out for {MANY_CPUS}")


if __name__ == "__main__":
    with contextlib.ExitStack() as outermost:
        main(outermost)
