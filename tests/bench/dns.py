# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""One-query UDP flows to three backends, with default settings, beside nftables.

Each subject gets as many queries as one client can send, for three idle times of pchlb. An argument
gives other seconds.
"""
import contextlib
import sys

from bench.nat import connect
from rig.family import V4
from rig.queries import Queries, answer

SERVERS, PORT, AS_FAST_AS_POSSIBLE = [V4.far(n) for n in (11, 12, 13)], 53, 10_000_000
CHOICE = ", ".join(f"{n} : {server}" for n, server in enumerate(SERVERS))
NFTABLES = f"""table ip lb {{
    chain pre {{
        type nat hook prerouting priority dstnat;
        ip daddr {V4.vip} dnat to jhash ip saddr . udp sport mod 3 map {{ {CHOICE} }};
    }}
    chain post {{ type nat hook postrouting priority srcnat; oifname eth1 masquerade; }}
}}"""


def measure(subject, seconds):
    with contextlib.ExitStack() as stack:
        client, lb, server = connect(stack)
        lb.ip(f"route add default via {V4.lan(11)}")
        server.ip(*(f"addr add {address}/24 dev eth0" for address in SERVERS[1:]))
        for address in SERVERS:
            answer(server, address, PORT)
        if subject == "nftables":
            lb.run("nft -f -", input=NFTABLES)
        else:
            lb.pchlb("attach eth0 eth1")
            lb.add_service(V4.service(PORT, "udp"), f"--mode {subject}", SERVERS)
        return Queries(client, V4, PORT, seconds, AS_FAST_AS_POSSIBLE).result()


def main(seconds=180):
    print(f"one-query flows for {seconds} s")
    for subject in ("nat", "fullnat", "nftables"):
        asked, answered = measure(subject, seconds)
        print(f"  {subject:9} {answered / int(seconds):9,.0f} answers a second; "
              f"{asked - answered:,} of {asked:,} queries lost", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
