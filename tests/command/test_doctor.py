# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Each finding is caused, seen, and cured by the command that comes with it."""
import json
import os
import socket
import threading

import pytest

from rig.family import V4
from rig.lab import Lab
from rig.netns import BUILD, PCHLB

SERVICE = V4.service()


def findings(host):
    done = host.pchlb("doctor --json", check=False)
    found = {item["id"]: item for item in json.loads(done.stdout)["findings"]}
    assert done.returncode == any(item["severity"] == "problem" for item in found.values())
    return found


def cure(host, name):
    found = findings(host)
    assert set(found) == {name}
    host.run(["sh", "-c", found[name]["fix"]],
             env=os.environ | {"PATH": f"{BUILD}:{os.environ['PATH']}"})
    assert findings(host) == {}


@pytest.fixture
def well(stack):
    lab = Lab(stack)
    lab.balance("tc", "dsr", V4)
    return lab


CAUSES = {
    "hook": ["pchlb attach eth0 --hook xdp-generic"],
    "offload": ["ethtool -K eth0 rx-gro-list on"],
    "link-down": ["ip link add eth1 type veth", "pchlb attach eth1"],
    "mtu": [f"pchlb service set {SERVICE} --mode gue"],
    "route": ["ip route add unreachable 10.9.9.9", f"pchlb backend add {SERVICE} 10.9.9.9"],
    "route through a router": [f"pchlb backend add {SERVICE} 198.19.0.2",
                               "ip link set eth0 mtu 1600"],
    "neighbour": [f"pchlb backend add {SERVICE} 10.0.0.99"],
    "source": ["ip link set eth0 mtu 1600", f"pchlb service set {SERVICE} --mode ipip",
               "ip addr add 10.0.0.3/24 dev eth0", "ip route add 10.0.0.11 dev eth0 src 10.0.0.3"],
    "forwarding": ["sysctl net.ipv4.conf.lo.forwarding=0"],
    "empty": [f"pchlb backend down {SERVICE} 10.0.0.11 10.0.0.12 10.0.0.13"],
    "sparse": [f"pchlb backend del {SERVICE} 10.0.0.11 10.0.0.12"],
}


@pytest.mark.parametrize("cause", CAUSES)
def test_finding(well, cause):
    for command in CAUSES[cause]:
        well.lb.run(command.replace("pchlb", PCHLB))
    cure(well.lb, cause.split()[0])


@pytest.mark.parametrize("features", ["gro off tx off", "gro on tx on"])
def test_veth_peer(well, features):
    well.attach("xdp")
    well.router.run(f"ethtool -K p2 {features}")
    well.router.start("sleep 600")
    cure(well.lb, "veth-peer")


def test_assistant(well):
    well.attach("xdp")
    well.router.start("sleep 600")
    well.lb.run("tc qdisc del dev eth0 clsact")
    cure(well.lb, "assistant")


def test_rising_drops(stack, well):
    sock, stop = well.client.socket(socket.AF_INET, socket.SOCK_DGRAM), threading.Event()

    def send():
        for _ in range(3000):
            if not stop.wait(0.01):
                sock.sendto(b"stray", (V4.vip, 81))

    sender = threading.Thread(target=send)
    sender.start()
    stack.callback(sender.join)
    stack.callback(stop.set)
    fix = findings(well.lb)["drops"]["fix"]
    assert "drop no-service" in well.lb.run(fix.replace("pchlb", PCHLB)).stdout
    stop.set()
    sender.join()
    assert well.lb.pchlb("doctor").stdout == "nothing found\n"


def test_on_a_backend(well):
    backend = well.backends[11]
    well.start_agent(backend)
    backend.ip(f"addr del {V4.vip}/32 dev lo")
    cure(backend, "vip-missing")
    for name, value in (("arp_ignore", 0), ("rp_filter", 1)):
        backend.sysctl(f"ipv4/conf/all/{name}", value)
        cure(backend, "backend-sysctl")
