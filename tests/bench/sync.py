# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Sync between two daemons: the lag under new flows, a snapshot, and the cost of a quiet table.

    sender ---- (eth0) active (eth1) ---- (eth1) standby
"""
import contextlib
import os
import pathlib
import socket
import struct
import tempfile
import time

from rig.flood import checksum
from rig.netns import Host, eventually
from rig.pair import Node

FLOWS, RATE, BATCH = 1_000_000, 50_000, 500
VIP, BACKEND, PEERS = "198.18.0.1", "10.0.0.11", ["10.0.1.2", "10.0.1.3"]
MAC = "02:00:00:00:00:02"
# The options of the service and of the file, and the table that it fills.
SUBJECTS = {"track": ({"mode": "dsr"}, {}),
            "nat": ({"mode": "fullnat", "nat-source": "10.9.0.0/24"}, {"max-nat-flows": 1 << 21})}


def build(stack, service, limits):
    folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
    sender, *hosts = (Host(stack) for _ in range(3))
    hosts[0].ip(f"link add eth1 type veth peer name eth1 netns {hosts[1].path}")
    for n, host in enumerate(hosts):
        sender.ip(f"link add w{n} up type veth peer name eth0 address {MAC} netns {host.path}")
        host.ip("link set eth0 up", "link set eth1 up", "addr add 10.0.0.2/24 dev eth0",
                f"addr add {PEERS[n]}/24 dev eth1", f"route add default via {BACKEND}",
                f"neigh add {BACKEND} lladdr 02:00:00:00:00:0b dev eth0")
    services = [{"address": f"{VIP}:any/udp", "udp-idle": "1h", "backends": [BACKEND], **service}]
    sock = sender.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.bind(("w0", 0))
    return sock, *(Node(host, folder, PEERS, services, **limits) for host in hosts)


def send_flows(sock):
    """Yields after each batch. Each datagram is a new flow."""
    start = bytes.fromhex("4500 001c 0000 4000 4011")
    addresses = socket.inet_aton("198.19.0.2") + socket.inet_aton(VIP)
    head = (bytes.fromhex(MAC.replace(":", "") + "020000000001 0800") + start
            + checksum(start + addresses) + addresses)
    began = time.monotonic()
    for first in range(0, FLOWS, BATCH):
        time.sleep(max(0, began + first / RATE - time.monotonic()))
        for n in range(first, first + BATCH):
            sock.send(head + struct.pack("!HHHH", 1024 + n % 50000, 1 + n // 50000, 8, 0))
        yield first


def cpu_seconds(node):
    fields = pathlib.Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def cpu_shares(*nodes):
    """Gives a list, which has each daemon's share of one processor at the end."""
    before, began, shares = [*map(cpu_seconds, nodes)], time.monotonic(), []
    yield shares
    shares += (f"{(cpu_seconds(node) - old) / (time.monotonic() - began):.1%}"
               for node, old in zip(nodes, before))


def quiet_cost(node):
    with cpu_shares(node) as shares:
        time.sleep(5)
    return shares[0]


def measure(stack, table):
    sock, active, standby = build(stack, *SUBJECTS[table])
    entries = f'pchlb_flows{{table="{table}"}}'
    active.flush()
    print(f"{table}: with no flows, a daemon takes {quiet_cost(active)} of a processor")

    began = time.monotonic()
    with cpu_shares(active, standby) as shares:
        lags = [active.total("lag_seconds") for first in send_flows(sock) if first % 65000 == 0]
    rate = FLOWS / (time.monotonic() - began)
    active.flush()
    print(f"  {rate:,.0f} new flows a second: lag at most {max(lags):.2f} s in {len(lags)} samples;"
          f" the daemons take {' and '.join(shares)} of a processor")
    print(f"  the standby has {standby.metrics()[entries]:,.0f} of "
          f"{active.metrics()[entries]:,.0f} entries, and lost {standby.total('lost_total'):.0f}")
    print(f"  with those entries and no packets, a daemon takes {quiet_cost(active)}")

    standby.reboot()
    began = time.monotonic()
    eventually(lambda: "has the flows" in standby.log(), timeout=120)
    print(f"  after a reboot, a snapshot takes {time.monotonic() - began:.1f} s, and brings "
          f"{standby.metrics()[entries]:,.0f} entries")


if __name__ == "__main__":
    for name in SUBJECTS:
        with contextlib.ExitStack() as outermost:
            measure(outermost, name)
