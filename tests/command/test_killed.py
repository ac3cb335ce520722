# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Wherever a kill -9 stops "detach" or a command of the agent, the next command cleans up."""
import pytest

from rig.family import V4, V6
from rig.kills import each_kind_of_write, kills
from rig.wire import SELF, frame, ip, transport

pytestmark = pytest.mark.slow

AGENT = f"agent attach eth0 --vip {V4.vip} {V6.vip} --from 10.0.0.0/24 --prepare"
SYSCTLS = ["ipv4/conf/all/arp_ignore", "ipv4/conf/all/arp_announce", "ipv4/conf/eth0/rp_filter",
           "ipv4/conf/lo/forwarding", "ipv6/conf/lo/forwarding", "ipv4/conf/lo/accept_local"]


def traces(host):
    """All that pchlb may leave on a host, but for an empty clsact qdisc, which does nothing."""
    filters = "".join(f"filter show dev {name} {side}\n" for name in ("lo", "eth0", "eth1")
                      for side in ("ingress", "egress"))
    return ([host.sysctl(name) for name in SYSCTLS], "xdp" in host.link("eth0"),
            host.run("tc -batch -", input=filters).stdout,
            host.run("ip -o addr show lo").stdout, "blackhole" in host.ip("route show table all"))


@each_kind_of_write
def test_detach(bare_wire, kind):
    host, clean = bare_wire.host, traces(bare_wire.host)
    packet = frame(ip(V4) / transport("tcp"))

    def set_up():
        host.attach("eth0 --hook xdp")
        host.pchlb("apply -", input=f"""{{version: 1, route-table: 100,
            interfaces: [{{name: eth0, hook: xdp}}, eth1], services: [
            {{address: {V4.service()}, mode: dsr, backends: [{V4.lan(11)}]}},
            {{address: "{V6.service()}", mode: fullnat, backends: ["{V6.far(11)}"]}}]}}""")
        host.pchlb("announce")
        assert bare_wire.send(packet).lan

    set_up()
    assert traces(host) != clean
    number = 0
    for number in kills(host, "detach", kind):
        # The packet is balanced, or goes to the host, but never nowhere.
        assert bare_wire.send(packet), number
        host.pchlb("detach")
        assert traces(host) == clean, number
        set_up()
    assert traces(host) == clean and (number or kind == "memory")


@each_kind_of_write
@pytest.mark.parametrize("command", ["first", "again", "detach"])
def test_the_agent(bare_wire, command, kind):
    host = bare_wire.host
    host.sysctl("ipv4/conf/eth0/rp_filter", 1)
    clean, inner = traces(host), ip(V4) / transport("udp")
    wrapped = frame(ip(V4, V4.lan(1), V4.lan(SELF)) / inner)

    def unwraps():
        return [data[14:] for data in bare_wire.send(wrapped).passed] == [bytes(inner)]

    def set_up():
        if command != "first":
            host.pchlb(AGENT)

    set_up()
    number = 0
    for number in kills(host, {"first": AGENT, "again": AGENT.replace(V6.vip, "198.18.0.2"),
                               "detach": "agent detach"}[command], kind):
        assert command != "again" or unwraps(), number
        host.pchlb("agent detach")
        assert traces(host) == clean, number
        set_up()
    assert number and unwraps() == (command != "detach")
