# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The fast path changes no result: two equal balancers get the same frames, and one has none."""
import collections
import ctypes
import json
import os
import random
import struct
import subprocess

import pytest
from scapy.layers.l2 import Dot1Q, Ether

from rig import libbpf
from rig.family import FAMILIES, V4, V6
from rig.libbpf import CPUS
from rig.maps import STATE_HZ_AT, STATE_SECRET_AT, maps_of, memory_of, tc_program
from rig.mutants import client_packets, mutants
from rig.netns import BUILD, EFFORT, PCHLB
from rig.quic import long_header, short_header
from rig.wire import BACKENDS, SELF, Wire, frame, ip, transport

MTU_AT = 56  # in struct packet; the slow path always writes it, and the fast path never
# With so many jiffies to the second, no handshake expires, no neighbour is checked, and NAT
# confirms no UDP flow by the time between its packets.
STOPPED_HZ = 1 << 27
LIMITS = 4  # in bpf/balancer/core/rate_limit.h
CLIENTS = [family.cidr(family.client(0)) for family in FAMILIES]
PREFIXES = {V4: "198.18.0.0/24", V6: "2001:db8::/64"}
SERVICES = {
    80: {"mode": "ipip", "flows": "track"},
    81: {"mode": "ipip", "flows": "stateless", "hash": "source", "outer": [V6]},
    82: {"mode": "gue", "flows": "second-chance", "outer": [V4]},
    83: {"mode": "gue", "flows": "track", "tunnel-source": "10.9.0.0/24,fd09::/112",
         "allow": CLIENTS},
    84: {"mode": "dsr", "flows": "stateless"},
    85: {"mode": "dsr", "flows": "track", "also": [SELF]},
    86: {"mode": "ipip", "flows": "stateless", "outer": FAMILIES},
    87: {"mode": "fullnat"},
    88: {"mode": "nat", "allow": CLIENTS},
    89: {"mode": "ipip", "flows": "on-change"},
    90: {"mode": "gue", "flows": "stateless", "persistence": "1d"},
    91: {"mode": "ipip", "flows": "track", "prefix": True},
    92: {"mode": "dsr", "flows": "on-change", "prefix": True},
    93: {"mode": "ipip", "flows": "track", "quic": True},
    94: {"mode": "gue", "flows": "stateless", "quic": True, "quic-ids": True},
}


def config(rng=None):
    """All backends are up, or with rng, in any state."""
    def backend(address, n):
        changes = rng.choice([{}, {}, {"state": "down"}, {"state": "drain"}, {"shed": 50},
                              {"weight": 3}]) if rng else {}
        return {"address": address, "backup": n == BACKENDS[-1]} | changes

    def service(family, proto, port, options):
        options = dict(options)
        outers, count = options.pop("outer", [family]), rng.randint(1, 7) if rng else 7
        # These get no flows, but this host among them makes the service look for peers.
        idle = [{"address": family.lan(n), "state": "down"} for n in options.pop("also", [])]
        vips = PREFIXES[family] if options.pop("prefix", False) else family.vip
        has_ids = options.pop("quic-ids", False) and proto == "udp"
        if proto != "udp":
            options.pop("quic", None)
        return options | {"address": f"{family.join(vips, port)}/{proto}", "backends": idle + [
            backend(outers[n % len(outers)].lan(n), n)
            | {"quic-id": f"{n:02x}" if has_ids else "none"}
            for n in (*BACKENDS[:count], BACKENDS[-1])]}

    return json.dumps({"version": 1, "services": [
        service(family, proto, *item) for family in FAMILIES for proto in ("tcp", "udp")
        for item in SERVICES.items()]})


class Balancer:
    def __init__(self, stack, hook, slow=False):
        self.host = host = Wire(stack).host
        host.attach(f"eth0 --hook {hook}")
        with memory_of(maps_of(host)[".data.pchlb"]) as state:
            struct.pack_into("I", state, STATE_HZ_AT, STOPPED_HZ)
            struct.pack_into("Q", state, STATE_SECRET_AT, 1)
        host.pchlb("apply -", input=config())
        maps, link = maps_of(host), host.link("eth0")
        self.fds = {name: libbpf.lib.bpf_map_get_fd_by_id(info["id"])
                    for name, info in maps.items() if not name.endswith(".rodata")}
        for fd in self.fds.values():
            stack.callback(os.close, fd)
        self.stride = (maps["pchlb_workspace"]["bytes_value"] + 7) // 8 * 8
        self.blank = CPUS * (bytes(MTU_AT) + b"\xff\xff").ljust(self.stride, b"\0")
        if slow:
            program = self.load_slow(stack, hook)
        else:
            program = link["xdp"]["prog"]["id"] if hook == "xdp" else tc_program(host, "eth0")
        self.runner = libbpf.Runner(stack, program, link["ifindex"], xdp=hook == "xdp")

    def load_slow(self, stack, hook):
        """Returns the id of the program that has only the slow path, loaded with our maps."""
        lib = libbpf.lib
        lib.bpf_object__find_map_by_name.restype = ctypes.c_void_p
        handle = ctypes.c_void_p(lib.bpf_object__open(bytes(BUILD / "slow_path.bpf.o")))
        stack.callback(lib.bpf_object__close, handle)
        for name, fd in self.fds.items():
            if found := lib.bpf_object__find_map_by_name(handle, name.encode()):
                libbpf.checked(lib.bpf_map__reuse_fd(ctypes.c_void_p(found), fd))
        libbpf.checked(lib.bpf_object__load(handle))
        fd = lib.bpf_program__fd(ctypes.c_void_p(
            lib.bpf_object__find_program_by_name(handle, f"slow_{hook}".encode())))
        with open(f"/proc/self/fdinfo/{fd}") as info:
            return int(dict(line.split(":") for line in info)["prog_id"])

    def run(self, data):
        """The verdict and the frame, and whether the slow path was left out."""
        workspace = self.fds["pchlb_workspace"]
        libbpf.update(workspace, libbpf.u32(0), self.blank)
        # Or the clock might renew an allowance between this balancer's turn and the other's.
        libbpf.update_many(self.fds["pchlb_rates"], struct.pack(f"{LIMITS}I", *range(LIMITS)),
                           bytes(8 * CPUS * LIMITS), LIMITS)
        with self.host.entered():
            result = self.runner.run(data)
        after = libbpf.lookup(workspace, libbpf.u32(0), len(self.blank))
        return result, {*after[MTU_AT::self.stride], *after[MTU_AT + 1::self.stride]} == {0xff}

    def state(self):
        flows = [(flow["service"], flow["client_port"] or 0, flow["backend"], flow["state"])
                 for flow in self.host.flows()]
        return self.host.json("stats"), sorted(flows)


@pytest.fixture(params=["xdp", "tc"])
def hook(request):
    return request.param


def conversation(family, port, sport):
    for flags, seq in (("S", 7), ("A", 8), ("PA", 8), ("FA", 38)):
        yield ip(family, tos=sport % 256) / transport("tcp", sport, port, flags=flags, seq=seq)
    for size in (0, 1432 - family.header + sport % 64):  # on both sides of each mode's MTU
        yield ip(family) / transport("udp", sport, port) / bytes(size)
    if SERVICES[port].get("quic"):
        connection_id = bytes([0, BACKENDS[sport % 8]]) + sport.to_bytes(6, "big")
        for offset, header in ((0, long_header), (0, short_header), (1, short_header)):
            yield ip(family) / transport("udp", sport + offset, port) / header(connection_id)


@pytest.mark.daily(1)
def test_both_paths_give_the_same_bytes_and_counters(stack, one_cpu, hook, record_property):
    rng, seen = random.Random(1), collections.Counter()
    both, slow = Balancer(stack, hook), Balancer(stack, hook, slow=True)
    packets = [packet for family in FAMILIES for port in SERVICES for sport in range(1000, 1064, 9)
               for packet in conversation(family, port, sport)]
    usual = [bytes(frame(packet)) for packet in packets]
    usual += [bytes(frame(Dot1Q(vlan=7) / packet)) for packet in packets[::5]]
    seeds = [(data, [14] * (data[12] == 8)) for data in usual + [
        bytes(frame(packet)) for family in FAMILIES for packet in client_packets(family, SERVICES)]]
    for _ in range(8 * EFFORT):
        sent = [*usual, *rng.choices(usual, k=1000), *mutants(seeds, 2000, rng)]
        for data in sent:
            result, was_fast = both.run(data)
            assert slow.run(data)[0] == result, data.hex()
            seen["fast" if was_fast else "slow"] += 1
        assert both.state() == slow.state()
        text = config(rng)
        for balancer in (both, slow):
            balancer.host.pchlb("apply -", input=text)
    record_property(f"frames by path at {hook}", dict(seen))
    assert min(seen["fast"], seen["slow"]) > sum(seen.values()) / 5, seen


def test_usual_packets_take_the_fast_path(stack, one_cpu, hook, family, proto):
    balancer = Balancer(stack, hook)

    def repeat(packet, tag=False):
        """The first finds no route cached, and with NAT the second no hint. Returns what left."""
        data = bytes(frame(Dot1Q(vlan=7) / packet if tag else packet))
        # A cached route lasts about a second, so now and then one more takes the slow path.
        runs = [balancer.run(data) for _ in range(5)]
        [sent, *_] = [out for (_, out), was_fast in runs if was_fast]
        assert sent != data
        return Ether(sent)

    def each_service():
        for port in SERVICES:
            packet = ip(family) / transport(proto, dport=port) / short_header(
                bytes([0, BACKENDS[-1]]))
            sent = repeat(packet).payload
            if "nat" in SERVICES[port]["mode"]:
                reply = repeat(ip(family, sent.dst, sent.src)
                               / transport(proto, sent.dport, sent.sport) / bytes(20))
                assert (reply.payload.src, reply.sport) == (family.vip, port)
            # At tc the kernel takes a tag out of the frame, but a test run does not.
            if hook == "xdp":
                assert repeat(packet, tag=True).payload == sent

    each_service()
    trace = balancer.host.start([PCHLB, "trace", "--client", "203.0.113.7"], stderr=subprocess.PIPE)
    assert trace.stderr.readline().startswith(b"tracing")
    each_service()
    services = json.loads(config())
    for service in services["services"]:
        service["backends"] = service["backends"][-1:]
    balancer.host.pchlb("apply -", input=json.dumps(services))
    each_service()
    assert balancer.host.counters()["backup"]
