# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The attached program on two CPUs at once."""
import collections
import concurrent.futures
import json
import random
import socket

import pytest

from rig.clock import age_flows, words_of
from rig.maps import held_maps
from rig.quick_frames import ACK, FIN, SYN, UDP, ends, packet, replies_to
from rig.two_cpus import CPUS, TwoCpus

pytestmark = [pytest.mark.skipif(len(CPUS) < 2, reason="this process may use only one CPU"),
              pytest.mark.parametrize("hook", ["xdp", "tc"])]

BATCH, MOST_BATCHES = 500, 25
POOL = (11, 12, 13, 14)


class Race(TwoCpus):
    """Flows have numbers. Each is from a client of its own."""

    def __init__(self, stack, host, hook, family):
        super().__init__(stack, host, hook)
        self.family, self.vip = family, socket.inet_pton(family.af, family.vip)
        self.network = socket.inet_pton(family.af, family.client())[:-2]

    def client(self, flow):
        return self.network + flow.to_bytes(2, "big")

    def frames(self, flags, flows, sport=40000, dport=80):
        return [packet(self.family, flags, self.client(flow), sport, self.vip, dport)
                for flow in flows]

    def backends(self, first, second):
        return [[frame[5] for frame in frames] for frames in self.send(first, second)]

    def batches(self, size=BATCH, overlaps=800):
        """Yields two ranges of new flows, until enough of the runs meanwhile have overlapped."""
        goal = self.overlaps + overlaps
        for start in range(0, 2 * size * MOST_BATCHES, 2 * size):
            yield range(start, start + size), range(start + size, start + 2 * size)
            if self.overlaps >= goal:
                return
        pytest.fail(f"only {self.overlaps} pairs of runs have overlapped")

    def service(self, backends=POOL, port=80, proto="tcp", **options):
        return {"address": self.family.service(port, proto), "mode": "dsr", **options,
                "backends": [self.family.lan(n) for n in backends]}

    def apply(self, *services):
        self.host.pchlb("apply -", input=json.dumps({"version": 1, "services": services}))

    def change_pool(self, proto="tcp"):
        """From now on the hash gives 15."""
        service = self.family.service(80, proto)
        self.host.pchlb(["backend", "add", service, self.family.lan(15)])
        self.host.pchlb(["backend", "drain", service, *map(self.family.lan, POOL)])


@pytest.fixture
def race(stack, wire, hook, family):
    return Race(stack, wire.host, hook, family)


def test_each_packet_is_counted_once(race):
    kinds = {80: {"flows": "stateless"}, 81: {"flows": "track"}, 82: {"mode": "fullnat"}}
    race.apply(*(race.service(port=port, **options) for port, options in kinds.items()))
    sent = collections.Counter()
    for port in kinds:
        for flows, _ in race.batches():
            # Both CPUs then want the counters of one backend.
            frames = race.frames(SYN, flows, dport=port)
            for backends in race.backends(frames, frames):
                sent.update((race.family.service(port), race.family.lan(n)) for n in backends)
    stats, size = race.host.json("stats"), race.family.header + 20
    assert {(service["address"], backend["address"]): (backend["packets"], backend["bytes"])
            for service in stats["services"] for backend in service["backends"]} == {
        key: (n, n * size) for key, n in sent.items()}
    assert sum(service["packets"] for service in stats["services"]) == sent.total()
    assert not any(stats["drops"].values())


@pytest.mark.parametrize("same", [False, True], ids=["two-flows", "one-flow"])
def test_tracked_flows_keep_their_backends(race, same):
    race.apply(race.service(flows="track"))
    opened = []
    for first, second in race.batches():
        pair = first, first if same else second
        backends = race.backends(*(race.frames(SYN, flows) for flows in pair))
        assert not same or backends[0] == backends[1]
        acks = [race.frames(ACK, flows) for flows in pair]
        assert race.backends(*acks) == backends
        opened.append((acks, backends))
    race.change_pool()
    for acks, backends in opened:
        assert {*backends[0]} == {*POOL} and race.backends(*acks[::-1]) == backends[::-1]
    assert race.backends(race.frames(SYN, [0], 1), race.frames(SYN, [0], 2)) == [[15], [15]]


def test_two_connections_that_want_one_entry_get_one_each(stack, bare_wire, hook, family):
    """In a large table two flows seldom meet. This one is a single bucket, emptied each time."""
    bare_wire.host.pchlb(f"attach eth0 --hook {hook} --max-flows 16")
    race = Race(stack, bare_wire.host, hook, family)
    # With persistence a flow is recorded at once, and not after other packets.
    race.apply(race.service(flows="track", persistence="5m"))
    [table] = [each for each in held_maps(race.host) if each["name"] == "pchlb_flows"]
    with words_of(table) as words:
        for first, second in race.batches(size=100, overlaps=150):
            for pair in zip(first, second):
                words.fill(0)
                backends = [[race.send_alone(frame)[5]] for frame in race.frames(SYN, pair)]
                acks = [race.frames(ACK, [flow]) for flow in pair]
                assert race.backends(*acks) == backends
                assert sum(entry.any() for entry in words.reshape(-1, 4)) == 2
                assert [[race.send_alone(frame)[5]] for [frame] in acks] == backends


@pytest.mark.parametrize("flags, flows, options", [
    (FIN | ACK, 32, {}), (UDP, 200, {"proto": "udp"}),
    (ACK, 200, {"flows": "stateless", "persistence": "5m"})], ids=["closing", "udp", "clients"])
def test_an_eviction_sends_no_packet_to_another_flows_backend(stack, bare_wire, hook, family, flags,
                                                              flows, options):
    """The table is one bucket. The pool never changes, so each packet must go by the hash."""
    bare_wire.host.attach(f"eth0 --hook {hook} --max-flows 16")
    race, rng = Race(stack, bare_wire.host, hook, family), random.Random(1)
    race.apply(race.service(**options))
    frames = race.frames(flags, range(flows))
    by_hash = {frame: race.send_alone(frame)[5] for frame in frames}
    assert {*by_hash.values()} == {*POOL}
    [table] = [each for each in held_maps(race.host)
               if each["name"] in ("pchlb_flows", "pchlb_clients")]
    with words_of(table) as words:
        for _ in race.batches(overlaps=4000):
            for _ in range(30):
                # A second packet makes an entry established, and then nothing evicts it.
                words.fill(0)
                pair = [rng.choices(frames, k=BATCH // 2) for _ in CPUS]
                assert race.backends(*pair) == [[by_hash[each] for each in sent] for sent in pair]
                assert all(race.send_alone(frame)[5] == by_hash[frame] for frame in frames)


@pytest.mark.parametrize("same", [False, True], ids=["two-flows", "one-flow"])
def test_flows_that_a_change_moves_keep_their_backends(race, same):
    race.apply(race.service(flows="on-change", **{"tcp-idle": "1000s"}))
    clients = [race.family.join(socket.inet_ntop(race.family.af, race.client(flow)), 40000)
               for flow in range(2 * BATCH * MOST_BATCHES)]
    numbers = {race.family.lan(n): n for n in POOL}
    before = [numbers[name] for name in race.host.which(race.family.service(), clients)]
    race.change_pool()
    age_flows(race.host, 600)
    recorded = []
    for first, second in race.batches():
        pair = first, first if same else second
        acks = [race.frames(ACK, flows) for flows in pair]
        backends = [[before[flow] for flow in flows] for flows in pair]
        assert race.backends(*acks) == backends
        recorded.append((acks, backends))
    # The table from before the change has expired by then, so only its entry can keep a flow.
    age_flows(race.host, 600)
    assert race.backends(race.frames(ACK, [0], 1), race.frames(ACK, [0], 2)) == [[15], [15]]
    for acks, backends in recorded:
        assert race.backends(*acks[::-1]) == backends[::-1]


def check_translations(race, flags, requests, translated):
    """Each reply finds its own client, and each client its translation, on the other CPU too."""
    replies = race.send(*(replies_to(race.family, flags, frames) for frames in translated[::-1]))
    for sent, came in zip(requests[::-1], replies):
        assert [ends(race.family, frame) for frame in came] == [
            ends(race.family, frame) for frame in replies_to(race.family, flags, sent)]
    assert race.send(*requests[::-1]) == translated[::-1]


@pytest.mark.parametrize("mode", ["nat", "fullnat"])
def test_a_flow_that_opens_on_both_gets_one_translation(race, mode):
    race.apply(*(race.service(proto=proto, mode=mode) for proto in ("tcp", "udp")))
    count = 0
    for flags in (SYN, UDP):
        for flows, _ in race.batches():
            requests = [race.frames(flags, flows)] * 2
            translated = race.send(*requests)
            assert translated[0] == translated[1]
            check_translations(race, flags, requests, translated)
            count += len(flows)
    assert len(race.host.flows()) == count


@pytest.mark.parametrize("mode", ["nat", "fullnat"])
def test_two_flows_never_get_one_source_port(race, mode):
    """One client port talks to two services of one backend, so both flows want the same port."""
    backend = race.family.join(race.family.lan(11), 8080)
    race.apply(*(race.service(port=port, proto=proto, mode=mode) | {"backends": [backend]}
                 for port in (80, 81) for proto in ("tcp", "udp")))
    for flags in (SYN, UDP):
        taken = collections.Counter()
        for flows, _ in race.batches():
            requests = [race.frames(flags, flows, dport=port) for port in (80, 81)]
            translated = race.send(*requests)
            taken.update(ends(race.family, frame) for frames in translated for frame in frames)
            assert max(taken.values()) == 1
            check_translations(race, flags, requests, translated)


def test_an_eviction_gives_no_packet_another_flows_translation(stack, bare_wire, hook, family):
    """One CPU repeats the SYN of the only flow that may give way, just as the other evicts it.

    The eviction comes late in its packet's run, so the repeat starts later by a random lag. In nat,
    the client's address stays.
    """
    bare_wire.host.attach(f"eth0 --hook {hook} --max-nat-flows 16")
    race, rng = Race(stack, bare_wire.host, hook, family), random.Random(1)
    race.apply(race.service(mode="nat"))
    for flow in range(15):
        [reply] = replies_to(family, SYN, [race.send_alone(race.frames(SYN, [flow])[0])])
        for frame in (reply, *race.frames(ACK, [flow])):
            race.send_alone(frame)
    frames = race.frames(SYN, range(100, 101 + BATCH))
    for _ in race.batches(overlaps=4000):
        for _ in range(30):
            pair, lags = (frames[:-1], frames[1:]), rng.choices(range(3000), k=BATCH)
            for sent, came in zip(pair, race.send(*pair, may_drop=True, lags=lags)):
                assert all(out is None or ends(family, out)[0] == ends(family, frame)[0]
                           for frame, out in zip(sent, came))


def test_a_persistent_client_gets_one_backend(race):
    race.apply(race.service(flows="stateless", persistence="5m"))
    known = []
    for clients, _ in race.batches():
        first, second = race.backends(*(race.frames(SYN, clients, port) for port in (1, 2)))
        assert first == second
        known.append((clients, first))
    race.host.pchlb(["backend", "add", race.family.service(), race.family.lan(15), "--weight", 100])
    for clients, backends in known:
        first, second = race.backends(*(race.frames(SYN, clients, port) for port in (3, 4)))
        assert first == second == backends
    strangers = race.frames(SYN, range(60000, 60020))
    assert 15 in race.backends(strangers, strangers)[0]


def test_changes_meanwhile_send_no_packet_to_a_stranger(race):
    """Backends leave and join two pools that share none, so their ids change hands."""
    pools = {80: {11, 12, 13, 14}, 81: {15, 16, 17, 18}}
    kinds = ["stateless", "track", "on-change"]

    def apply(*members):
        race.apply(*(race.service([min(pool) + n for n in members], port + 2 * i, flows=flows)
                     for port, pool in pools.items() for i, flows in enumerate(kinds)))

    def change():
        for members in ([0, 1], [2], [1, 2, 3], [0, 3]):
            apply(*members)

    apply(0)
    frames = [[frame for i in range(len(kinds)) for flags in (SYN, ACK)
               for frame in race.frames(flags, range(40), dport=port + 2 * i)] for port in pools]
    seen = [set(), set()]
    with concurrent.futures.ThreadPoolExecutor(1) as commands:
        for _ in race.batches():
            changing = commands.submit(change)
            while not changing.done():
                for backends, new in zip(seen, race.backends(*frames)):
                    backends.update(new)
                # This leaves the command some time, since the senders go before it.
                concurrent.futures.wait([changing], 0.01)
            changing.result()
    for backends, pool in zip(seen, pools.values()):
        assert len(backends) > 1 and backends <= pool
