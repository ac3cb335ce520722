# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Faults that make one backend of a Lab lose its clients, while the balancer drops nothing.

Each is a context manager that takes the lab, the backend's host and the VIP's family. The backend
works again when the block ends.
"""
import contextlib

from .family import V4
from .lab import BALANCER, ROUTER


def balance(lab, hook, mode, family):
    """Balances TCP port 80 over all the backends in any mode, so that each of them works."""
    lab.attach(hook)
    for host in lab.backends.values():
        if mode in ("ipip", "gue"):
            lab.start_agent(host)
        elif mode in ("nat", "fullnat"):
            lab.servers.serve(host, family, family.lan(host.number), 80, str(host.number))
        if mode == "nat":
            route_replies(host, family, BALANCER)
    lab.lb.add_service(family.service(), f"--mode {mode}", map(family.lan, lab.backends))


def route_replies(host, family, n):
    host.ip(f"route replace default via {family.lan(n)}")


@contextlib.contextmanager
def no_vip(lab, host, family):
    """For dsr and the tunnels."""
    host.ip(f"addr del {family.vip}/{32 if family is V4 else 128} dev lo")
    yield
    host.ip(f"addr add {family.vip} dev lo")


@contextlib.contextmanager
def no_agent(lab, host, family):
    """For the tunnels."""
    host.pchlb("agent detach")
    yield
    lab.start_agent(host)


@contextlib.contextmanager
def strict_rp_filter(lab, host, family):
    """For IPv4. The backend replies on a second link, so it refuses clients on the first."""
    assert family is V4, "IPv6 has no rp_filter"
    lab.router.ip(f"link add back type veth peer name eth1 netns {host.path}", "link set back up",
                  f"addr add {V4.cidr(V4.far(ROUTER))} dev back")
    host.ip("link set eth1 up", f"addr add {V4.cidr(V4.far(host.number))} dev eth1",
            f"route replace default via {V4.far(ROUTER)}")
    host.sysctl("ipv4/conf/eth0/rp_filter", 1)
    yield
    host.sysctl("ipv4/conf/eth0/rp_filter", 0)


@contextlib.contextmanager
def no_return_route(lab, host, family):
    """For nat. The replies go straight to the router, so nothing translates them."""
    route_replies(host, family, ROUTER)
    yield
    route_replies(host, family, BALANCER)


@contextlib.contextmanager
def small_switch_port(lab, host, family):
    """For any mode. The switch drops large frames for the backend, and tells no one."""
    # A bridge that shows its frames to netfilter would send ICMP.
    with contextlib.suppress(FileNotFoundError):
        lab.router.sysctl("bridge/bridge-nf-call-ip6tables", 0)
    lab.router.ip(f"link set p{host.number} mtu 1400")
    yield
    lab.router.ip(f"link set p{host.number} mtu {lab.mtu}")


@contextlib.contextmanager
def filter_on_the_way(lab, host, family):
    """For any mode. The switch sends the backend no IP packets but those of neighbour discovery."""
    lab.router.run("nft -f -", input=f"""
        table netdev fault {{
            chain out {{
                type filter hook egress device p{host.number} priority 0
                meta l4proto ipv6-icmp accept
                meta protocol {{ ip, ip6 }} drop
            }}
        }}""")
    yield
    lab.router.run("nft delete table netdev fault")
