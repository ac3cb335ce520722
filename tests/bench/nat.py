# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""fullnat beside nftables' DNAT with masquerading, end to end: client - balancer - server.

As a limit, a plain router takes the balancer's place, and the server has the VIP itself.
"""
import contextlib
import json
import pathlib
import re
import subprocess
import tempfile

from bench.figures import ratios, spread
from rig.engine import get
from rig.netns import Host, eventually

ROUNDS, VIP, SERVER = 11, "198.18.0.1", "10.0.1.11"
NGINX = """daemon off; master_process off; pid {0}/pid; error_log stderr; events {{}}
http {{ access_log off; server {{ listen 80 backlog=4096; return 200 ok; }} }}"""
NFTABLES = f"""table ip lb {{
    chain pre {{ type nat hook prerouting priority dstnat; ip daddr {VIP} dnat to {SERVER}; }}
    chain post {{ type nat hook postrouting priority srcnat; oifname eth1 masquerade; }}
}}"""


def connect(stack):
    client, lb, server = Host(stack), Host(stack), Host(stack)
    for n, host in enumerate((client, server)):
        lb.ip(f"link add eth{n} up type veth peer name eth0 netns {host.path}",
              f"addr add 10.0.{n}.2/24 dev eth{n}")
        host.ip("link set eth0 up", f"addr add 10.0.{n}.11/24 dev eth0",
                f"route add default via 10.0.{n}.2")
    lb.sysctl("ipv4/ip_forward", 1)
    return client, lb, server


def build(stack, balancer):
    folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
    client, lb, server = connect(stack)
    if balancer == "nftables":
        lb.run("nft -f -", input=NFTABLES)
    elif balancer == "router":
        server.ip(f"addr add {VIP}/32 dev lo", f"route replace default via 10.0.1.2 src {VIP}")
        lb.ip(f"route add {VIP} via {SERVER}")
    else:
        lb.pchlb("attach eth0 eth1")
        for proto in ("tcp", "udp"):
            lb.add_service(f"{VIP}:any/{proto}", "--mode fullnat", [SERVER])
    (folder / "nginx.conf").write_text(NGINX.format(folder))
    server.start(f"nginx -e stderr -c {folder}/nginx.conf")
    server.start("iperf3 -s", stdout=subprocess.DEVNULL)
    eventually(lambda: get(client, VIP, check=False) and "5201" in server.run("ss -ltn").stdout)
    return client


def iperf(client, options):
    report = client.run(f"iperf3 -J -t 1 -A 0,1 -c {VIP} {options}").stdout
    return json.loads(report)["end"]["sum_received"]


def connections(client):
    # Without a port, wrk would need /etc/services, which a minimal system lacks.
    report = client.run(["wrk", "-t1", "-c16", "-d1s", "-H", "Connection: close",
                         f"http://{VIP}:80/"])
    assert "errors" not in report.stdout, report.stdout
    return float(re.search(r"sec: +(\S+)", report.stdout)[1]) / 1e3


MEASURES = {
    "thousand packets": lambda client: iperf(client, "-u -b 0 -l 18")["bytes"] / 18e3,
    "thousand connections": connections,
    "gigabytes": lambda client: iperf(client, "")["bits_per_second"] / 8e9,
}


def main(stack):
    clients = [build(stack, name) for name in ("pchlb", "nftables", "router")]
    print(f"a second: the median of {ROUNDS} interleaved rounds, and the quartiles")
    for unit, measure in MEASURES.items():
        ours, theirs, routed = zip(*(map(measure, clients) for _ in range(ROUNDS)))
        print(f"  {unit:21} pchlb {spread(ours)}  nftables {spread(theirs)}  "
              f"ratio {spread(ratios(ours, theirs), 2)}  "
              f"a router's ratio {spread(ratios(routed, theirs), 2)}")


if __name__ == "__main__":
    with contextlib.ExitStack() as outermost:
        main(outermost)
