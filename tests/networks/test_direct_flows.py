# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""SNAT shares no port with the flows that the balancer's own stack sends to the backends."""
import pytest

from rig.clock import age_flows
from rig.family import V4, V6
from rig.lab import BALANCER
from rig.nat_lab import NatLab
from rig.netns import Host
from rig.servers import Connection

CLIENT_PORTS = range(20000, 20020)


class Site(NatLab):
    """A container hangs on a bridge of the balancer. The backend tells the ports that it sees."""

    def __init__(self, stack, hook, family, proto):
        super().__init__(stack, hook, family, "fullnat", backends=1)
        self.proto, self.container = proto, Host(stack)
        self.lb.ip(f"link add in up type veth peer name eth0 netns {self.container.path}",
                   f"addr add {family.cidr(family.far(1))} dev in")
        self.container.ip("link set eth0 up", f"addr add {family.cidr(family.far(2))} dev eth0",
                          f"route add default via {family.far(1)}")
        self.lb.sysctl("ipv4/ip_forward", 1)
        self.lb.sysctl("ipv6/conf/all/forwarding", 1)
        self.backends[11].run("nft -f -", input="""table inet t {
            set ports { type inet_service; flags dynamic; }
            chain c { type filter hook input priority 0; th dport 80 add @ports { th sport }; }
        }""")
        self.listen(11)
        self.publish(proto=proto)

    def through_vip(self):
        return [self.connect(self.family, self.proto, source=("", port)) for port in CLIENT_PORTS]

    def ports_seen(self):
        text = self.backends[11].run("nft list set inet t ports").stdout
        self.backends[11].run("nft flush set inet t ports")
        return sorted(map(int, text.split("elements = {")[1].split("}")[0].split(",")))

    def direct(self, how, ports):
        """Masquerading keeps a port that conntrack takes to be free."""
        if how == "socket":
            return [Connection(self.lb, self.family, self.proto, address=self.family.lan(11),
                               source=(self.family.lan(BALANCER), port)) for port in ports]
        self.lb.run("nft -f -", input="""table inet n {
            chain c { type nat hook postrouting priority srcnat; oifname != lo masquerade; }; }""")
        return [Connection(self.container, self.family, self.proto, address=self.family.lan(11),
                           source=("", port)) for port in ports]


def all_work(connections):
    return all(each.echo(str(n).encode() * 1000) for n, each in enumerate(connections * 2))


@pytest.mark.parametrize("how", ["socket", "masquerade"])
def test_a_direct_flow_is_moved_off_a_port_that_snat_has(stack, hook, family, proto, how):
    site = Site(stack, hook, family, proto)
    balanced = site.through_vip()
    taken = site.ports_seen()
    direct = site.direct(how, taken)
    assert all_work(balanced + direct) and len(site.ports_seen()) == 2 * len(CLIENT_PORTS)
    assert len(site.lb.flows()) == len(balanced)
    assert site.lb.drops() == site.checksum_errors() == {}


@pytest.mark.parametrize("how", ["socket", "masquerade"])
def test_snat_keeps_off_the_port_of_a_direct_flow(stack, hook, family, proto, how):
    """A client's port leads to the same first choice each time, which a first round finds out."""
    site = Site(stack, hook, family, proto)
    for connection in site.through_vip():
        connection.reset()
    chosen = site.ports_seen()
    age_flows(site.lb, 1000)
    direct = site.direct(how, chosen)
    assert all_work(direct) and site.ports_seen() == chosen
    assert all_work(site.through_vip() + direct) and len(site.ports_seen()) == 2 * len(chosen)


class BridgedSite(Site):
    """Conntrack sees a frame before the bridge's filters at tc, but after those of its port."""

    interfaces = "br0"

    def attach(self, hook, options):
        self.lb.ip("route flush dev eth0", f"route del default via {V6.lan(1)}",
                   "addr flush dev eth0", "link add br0 up type bridge", "link set eth0 master br0")
        self.configure(self.lb, BALANCER, "br0")
        self.lb.sysctl("bridge/bridge-nf-call-iptables", 1)
        self.lb.pchlb(f"attach {self.interfaces} --hook {hook}")


@pytest.mark.parametrize("how, interfaces", [("socket", "br0"), ("masquerade", "br0 eth0")])
def test_a_bridge_that_calls_netfilter(stack, monkeypatch, proto, how, interfaces):
    monkeypatch.setattr(BridgedSite, "interfaces", interfaces)
    site = BridgedSite(stack, "tc", V4, proto)
    balanced = site.through_vip()
    direct = site.direct(how, site.ports_seen())
    assert all(each.echo(b"data") for each in (balanced + direct) * 2)
