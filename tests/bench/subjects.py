# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The programs under test, each behind a driver of its own."""
import array
import concurrent.futures
import ipaddress
import json
import os
import random
import socket
import statistics
import struct
import subprocess

from rig import libbpf
from rig.family import V4, V6
from rig.flood import checksum
from rig.libbpf import CPUS, u32
from rig.netns import BUILD, PCHLB, Host

XDP_PASS, XDP_TX = 2, 3
BURST, BURSTS_KEPT = 4096, 32  # as in driver.bpf.c
TIMED_PACKETS = BURSTS_KEPT * BURST
SUBJECT, NOTHING, RIVAL = range(3)  # the driver's programs
IN_TURN, SKEWED, CONNECTIONS = range(3)  # its patterns
LOAD = struct.Struct("80s3I2H4I2HI4Q")  # the driver's struct load
VIPS = {V4: ipaddress.ip_address("198.18.0.0"), V6: ipaddress.ip_address("2001:db8::")}
BACKENDS = {V4: ipaddress.ip_address("10.16.0.1"), V6: ipaddress.ip_address("fd00:16::1")}


def template(family, syn, port, tagged=False, udp=False):
    """A TCP or UDP frame of 64 bytes, or as few as IPv6 allows. The driver fills in the flow."""
    tcp = struct.pack("!HHIIBBHHH", 40000, port, 1, 1, 0x50, 0x02 if syn else 0x10, 65535, 0, 0)
    # Both Katran and QUIC-LB find a server id of three bytes after this first byte of the id.
    datagram = struct.pack("!HHHH", 40000, port, 30, 0) + bytes.fromhex("41 87 000000 01020304")
    link = bytes.fromhex("020000000002 020000000001")
    if family is V6:
        return (link + bytes.fromhex("86dd 60000000 0014 0640")
                + ipaddress.ip_address("2001:db8:c::").packed + VIPS[V6].packed + tcp)
    link += bytes.fromhex("8100 0007 0800" if tagged else "0800")
    start = b"\x45\0\0" + bytes([64 - len(link)]) + bytes.fromhex(
        "0000 4000 4011" if udp else "0000 4000 4006")
    addresses = b"\x40\0\0\0" + VIPS[V4].packed
    return (link + start + checksum(start + addresses) + addresses
            + (datagram if udp else tcp)).ljust(64, b"\0")


class Subject:
    """Traffic is flows=N established, syn=True for new ones only, or foreign=True.

    With quic=True it is short headers, and each flow has the id of one of the servers.
    """

    def __init__(self, stack, services=1, backends=100, family=V4, flows=1 << 20, syn=False,
                 foreign=False, tagged=False, quic=False, udp=False, pattern=IN_TURN, **options):
        self.stack, self.services, self.backends, self.family = stack, services, backends, family
        self.syn, self.flows, self.verdict = syn, flows, XDP_PASS if foreign else XDP_TX
        self.tagged, self.quic, self.udp, self.pattern = tagged, quic, udp or quic, pattern
        self.frame = template(family, syn, 80, tagged, self.udp)
        self.host = Host(stack)
        self.host.ip("link add eth0 address 02:00:00:00:00:02 up type veth peer name peer",
                     "link set peer up")
        self.ifindex = self.host.link("eth0")["ifindex"]
        # With foreign traffic, the services are on another VIP than the packets go to.
        self.first_vip = VIPS[family] + (1 << 16 if foreign else 0)
        self.program, flags = self.load(**options)
        self.driver = libbpf.Object(stack, BUILD / "tests/bench/driver.bpf.o", flags)
        nothing = self.driver.program("nothing")
        self.drive_into(self.program or nothing)
        self.drive_into(nothing, NOTHING)
        self.sent = 0

    def drive_into(self, program, turn=SUBJECT):
        libbpf.update(self.driver.map("programs"), u32(turn), u32(program))

    def set_load(self, untimed, turns=2, sent_to_rival=0):
        libbpf.update(self.driver.map("loads"), u32(0), b"".join(
            LOAD.pack(self.frame, len(self.frame), (1 << 30 if self.syn else self.flows) - 1,
                      self.services, self.family is V6, self.tagged,
                      (self.sent + sent_to_rival + cpu * self.flows // 2) % 2**32, 0, untimed,
                      self.backends if self.quic else 0, turns, 0, self.pattern, 0, 0, 0, 0)
            for cpu in range(CPUS)))

    def drive(self, calls, cpus=None):
        """The nanoseconds that each turn took, as the mean over the CPUs."""
        cpus = cpus or sorted(os.sched_getaffinity(0))[:1]

        def drive_on(cpu):
            os.sched_setaffinity(0, {cpu})
            with self.host.entered():
                return libbpf.test_run(self.driver.program("drive"), self.frame, self.ifindex,
                                       calls + 1)

        with concurrent.futures.ThreadPoolExecutor(len(cpus)) as pool:
            # pchlb leaves one packet of a backend to its assistant every two seconds.
            assert set(pool.map(drive_on, cpus)) <= {self.verdict, XDP_PASS}
        loads = list(LOAD.iter_unpack(
            libbpf.lookup(self.driver.map("loads"), u32(0), LOAD.size * CPUS)))
        return [statistics.mean(loads[cpu][-3:][turn] for cpu in cpus) for turn in range(3)]

    def run(self, packets, untimed=0, cpus=None):
        """Nanoseconds a packet, over the driver's own. Both counts are multiples of BURST."""
        self.set_load(untimed)
        took = self.drive(untimed + 2 * packets, cpus)
        self.sent += untimed + packets
        return (took[SUBJECT] - took[NOTHING]) / packets

    def packets_to_warm(self):
        """The other subjects have emptied the caches meanwhile, and next hops have expired."""
        # Of a flood, Katran stores the first 125,000 flows of a second. Those go untimed.
        return BURST * (40 if self.syn else 16 + 2 * (self.services * self.backends // 1024))

    def measure(self, cpus=None):
        return self.run(TIMED_PACKETS, self.packets_to_warm(), cpus)

    def measure_beside(self, rival):
        """The nanoseconds a packet of both. The rival must be set up in the same way.

        Each is that of the median burst, so that pauses of a virtual machine do not count.
        """
        untimed = self.packets_to_warm()
        self.drive_into(rival.program, RIVAL)
        self.set_load(3 * untimed, turns=3, sent_to_rival=rival.sent)
        self.drive(3 * (untimed + TIMED_PACKETS))
        took = [statistics.median(memoryview(libbpf.lookup(
            self.driver.map("bursts"), u32(turn), 8 * BURSTS_KEPT)).cast("Q")) for turn in range(3)]
        self.sent += 2 * untimed + TIMED_PACKETS
        rival.sent += untimed + TIMED_PACKETS
        return [(took[turn] - took[NOTHING]) / BURST for turn in (SUBJECT, RIVAL)]

    def warm(self):
        # Connections go on until the table is full of closed ones, as it stays on a busy node.
        self.run(BURST, (40 if self.pattern == CONNECTIONS else 2) * self.flows)


class Wrap(Subject):
    def load(self):
        return libbpf.Object(self.stack, BUILD / "tests/bench/wrap.bpf.o").program("wrap"), 0

    def verify(self):
        """run() has checked its verdict, and it has no counters."""


class Pchlb(Subject):
    command = PCHLB

    def pchlb(self, *words, **options):
        return self.host.run([self.command, *words], **options).stdout

    def load(self, mode="ipip", keep="stateless", down=0, mixed=False, backup=False, traced=False,
             change=None, settings=(), prefix=False, server_ids=False):
        """change is a command to give once the service has its flows, with {} for its address.

        With prefix, one service has the VIPs of all.
        """
        family = self.family
        for each in (V4, V6):
            self.host.ip(f"addr add {each.cidr(each.lan(2))} dev eth0",
                         f"neigh add {each.lan(1)} lladdr 02:00:00:00:00:01 dev eth0",
                         f"route add default via {each.lan(1)}")
        if mode == "dsr":
            self.host.ip(f"route add {BACKENDS[family] - 1}/16 dev eth0", *(
                f"neigh add {BACKENDS[family] + n} lladdr 02:00:00:00:01:01 dev eth0"
                for n in range(self.backends)))
        failed = set(random.Random(1).sample(range(self.backends), down))
        backends = [{"address": str(BACKENDS[V6 if mixed and n % 2 else family] + n),
                     "state": "down" if n in failed else "up", "backup": backup}
                    | ({"quic-id": f"{n + 1:06x}"} if server_ids else {})
                    for n in range(self.backends)]
        vips = [f"{self.first_vip}/16"] if prefix else [
            self.first_vip + s for s in range(self.services)]
        settings = dict(settings) | ({"quic": True} if self.quic else {})
        self.pchlb("apply", "-", input=json.dumps({
            "version": 1, "interfaces": [{"name": "eth0", "hook": "xdp"}], "services": [
                {"address": family.join(vip, 80) + ("/udp" if self.udp else ""), "mode": mode,
                 "flows": keep, "backends": backends, **settings} for vip in vips]}))
        self.pending_change = change
        self.trace = traced and self.start_trace()
        self.id = self.host.link("eth0")["xdp"]["prog"]["id"]
        program = libbpf.checked(libbpf.lib.bpf_prog_get_fd_by_id(self.id))
        self.stack.callback(os.close, program)
        return program, libbpf.HAS_FRAGS

    def warm(self):
        super().warm()
        if self.pending_change:
            self.change(self.pending_change)
            super().warm()

    def change(self, command):
        self.pchlb(*command.format(self.family.join(self.first_vip, 80)).split())

    def start_trace(self):
        """Of a client that sends nothing."""
        trace = self.host.start([self.command, "trace", "--client", "203.0.113.7"],
                                stderr=subprocess.PIPE)
        assert trace.stderr.readline().startswith(b"tracing")
        return trace

    def verify(self):
        stats = json.loads(self.pchlb("stats", "--json"))
        sent = [service["packets"] for service in stats["services"]]
        assert not any(stats["drops"].values()), stats["drops"]
        assert not any(n for name, n in stats["events"].items() if name.startswith("quic"))
        assert not self.trace or self.trace.poll() is None
        if self.verdict == XDP_PASS:
            assert not any(sent)
        else:
            assert all(sent) and sum(sent) + stats["events"]["assisted"] >= self.sent


class Baseline(Pchlb):
    """Another build of pchlb, such as the last release."""
    command = os.environ.get("PCHLB_BASELINE")

    @classmethod
    def has(cls, keep="stateless", settings=(), quic=False, prefix=False, **others):
        offered = subprocess.check_output([cls.command, "service", "add", "--help"], text=True)
        # Prefixes came in the same release as QUIC.
        return all(word in offered for word in (keep, *settings, "quic" * (quic or prefix)))


class Katran(Subject):
    """Set up as its own library would, with a 4M-entry flow table for the CPU in use."""
    RING, MAX_VIPS, LRU_BYPASS, QUIC_VIP = 65537, 512, 2, 4
    CID_ROUTED, NOT_IN_TABLE = 4, 12  # among its counters for QUIC

    def load(self, bypass=False):
        self.host.run("ethtool -K eth0 gro on")
        self.bypass = bypass
        self.katran = katran = libbpf.Object(self.stack, os.environ["KATRAN_OBJ"])
        rng = random.Random(1)
        ring = array.array("I", (1 + rng.randrange(self.backends) for _ in range(self.RING)))
        for n in range(self.backends):
            libbpf.update(katran.map("reals"), u32(n + 1),
                          (BACKENDS[V4] + n).packed.ljust(20, b"\0"))
            if self.quic:
                libbpf.update(katran.map("server_id_map"), u32(n + 1), u32(n + 1))
        for s in range(self.services):
            key = (self.first_vip + s).packed.ljust(16, b"\0") + struct.pack(
                "!HBx", 80, socket.IPPROTO_UDP if self.udp else socket.IPPROTO_TCP)
            libbpf.update(katran.map("vip_map"), key,
                          u32(self.LRU_BYPASS * bypass | self.QUIC_VIP * self.quic) + u32(s))
            keys = array.array("I", range(s * self.RING, (s + 1) * self.RING))
            libbpf.update_many(katran.map("ch_rings"), keys.tobytes(), ring.tobytes(), self.RING)
        size = 1000 if bypass or self.verdict == XDP_PASS else 4_000_000
        table = libbpf.checked(libbpf.lib.bpf_map_create(libbpf.LRU_HASH, None, 40, 16, size, None))
        self.stack.callback(os.close, table)
        libbpf.update(katran.map("lru_mapping"), u32(min(os.sched_getaffinity(0))), u32(table))
        return katran.program("balancer_ingress"), 0

    def totals(self, index):
        values = struct.unpack(f"{2 * CPUS}Q",
                               libbpf.lookup(self.katran.map("stats"), u32(index), 16 * CPUS))
        return sum(values[0::2]), sum(values[1::2])

    def quic_total(self, field):
        words = array.array("Q", libbpf.lookup(self.katran.map("quic_stats_map"), u32(0),
                                               8 * (self.NOT_IN_TABLE + 1) * CPUS))
        return sum(words[field::self.NOT_IN_TABLE + 1])

    def misses(self):
        return self.quic_total(self.NOT_IN_TABLE) if self.quic else self.totals(self.MAX_VIPS)[1]

    def warm(self):
        """It stores at most 125,000 new flows a second, so go on until it misses none."""
        self.missed = 0
        if self.pattern != IN_TURN:
            return super().warm()
        for _ in range(1 if self.bypass or self.syn or self.verdict == XDP_PASS else 500):
            misses = self.misses()
            self.run(BURST, self.flows)
            self.missed = self.misses() - misses
            if not self.missed:
                break

    def verify(self):
        sent = sum(self.totals(s)[0] for s in range(self.services))
        assert sent == 0 if self.verdict == XDP_PASS else sent >= self.sent
        assert self.bypass or self.syn or not self.missed
        assert not self.quic or self.quic_total(self.CID_ROUTED) >= self.sent
