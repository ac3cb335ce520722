# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""quic: which backend a header made by hand gets."""
import json
import random

import pytest
from scapy.layers.inet import ICMP, fragment
from scapy.layers.inet6 import IPv6ExtHdrFragment, fragment6

from rig import frames
from rig.clock import age_flows
from rig.family import V4, V6
from rig.quic import EARLY_DATA, INITIAL, VERSION_2, long_header, short_header
from rig.trace import Trace
from rig.wire import frame, ip, transport

POOL = range(11, 15)


class Service:
    def __init__(self, wire, family=V4, mode="dsr", flows="track", ids=None, port=443, **options):
        """ids gives backends their quic-id."""
        self.wire, self.host, self.family, self.port = wire, wire.host, family, port
        self.address, self.rng = family.service(port, "udp"), random.Random(1)
        self.host.add_service(self.address, f"--mode {mode} --flows {flows} --quic " + " ".join(
            f"--{name} {value}" for name, value in options.items()), map(family.lan, POOL))
        for n, server_id in (ids or {}).items():
            self.change("set", n, f"--quic-id {server_id.hex()}")

    def change(self, verb, n, options="", **how):
        return self.host.pchlb(f"backend {verb} {self.address} {self.family.lan(n)} {options}",
                               **how)

    def frame(self, port, data, client=2):
        """Without a UDP checksum, which the balancer does not read, Scapy is quick enough."""
        return bytes(frame(ip(self.family, self.family.client(client))
                           / transport("udp", port, self.port, chksum=1) / data))

    def send(self, ports, datagrams, client=2):
        """The backend of each, in order."""
        out = self.wire.flood([self.frame(*each, client) for each in zip(ports, datagrams)])
        return [data[5] for data in out]

    def by_hash(self, ports, client=2):
        clients = [self.family.join(self.family.client(client), port) for port in ports]
        return [int(backend.replace(":", ".").split(".")[-1])
                for backend in self.host.which(self.address, clients)]

    def ids(self, count, length=18):
        return [self.rng.randbytes(length) for _ in range(count)]

    def connect(self, ports, ids):
        """As a client does it: first with an id of its own making, then with the server's."""
        backends = self.send(ports, [long_header(made_up, INITIAL)
                                     for made_up in self.ids(len(ids), 8)])
        assert self.send(ports, map(long_header, ids)) == backends
        return backends

    def events(self):
        return {name: n for name, n in self.host.counters().items() if name.startswith("quic")}


def ports(first, count=24):
    return range(first, first + count)


@pytest.fixture
def tc_wire(bare_wire):
    bare_wire.host.attach("eth0 --hook tc --max-flows 1024")
    return bare_wire


def server_ids(length=2):
    return {n: bytes([0x0a] * (length - 1) + [n]) for n in POOL}


def routable(server_id, rng, configuration=0):
    return bytes([configuration << 5 | rng.getrandbits(5)]) + server_id + rng.randbytes(4)


def test_a_learnt_id_follows_a_new_port_and_a_new_address(wire, family):
    for port, mode in enumerate(["dsr", "ipip", "gue"], 443):
        service = Service(wire, family, mode, port=port)
        ids = [service.rng.randbytes(length) for length in range(4, 21)] + service.ids(7)
        backends = service.connect(ports(1000), ids)
        assert backends == service.by_hash(ports(1000)) != service.by_hash(ports(2000))
        assert service.send(ports(2000), map(short_header, ids)) == backends
        service.change("add", 15)
        service.change("drain", 11)
        assert service.send(ports(1000), map(short_header, ids), client=3) == backends
        # The new flows are tracked, so an id that was issued under encryption stays there too.
        for _ in range(2):
            assert service.send(ports(2000), map(short_header, service.ids(24))) == backends
    assert service.events() == {"quic-rebound": 3 * 48}


def test_an_id_is_matched_whole(tc_wire):
    service = Service(tc_wire)
    ids = [b"the same at first" + bytes([n]) for n in range(24)]
    backends = service.connect(ports(1000), ids)
    assert service.send(ports(2000), map(short_header, ids)) == backends
    others = [each[:-1] + b"\xff" for each in ids]
    assert service.send(ports(3000), map(short_header, others)) == service.by_hash(ports(3000))


def test_an_id_lasts_as_long_as_its_flow(tc_wire):
    service = Service(tc_wire)
    ids = service.ids(24)
    backends = service.connect(ports(1000), ids)
    for _ in range(8):
        age_flows(service.host, 40)
        assert service.send(ports(1000), map(short_header, ids)) == backends
    age_flows(service.host, 40)
    assert service.send(ports(2000), map(short_header, ids)) == backends
    age_flows(service.host, 100)
    assert service.send(ports(3000), map(short_header, ids)) == service.by_hash(ports(3000))


def test_learnt_ids_outlast_an_upgrade_to_larger_tables(tc_wire, family):
    service = Service(tc_wire, family)
    ids = service.ids(24)
    backends = service.connect(ports(1000), ids)
    service.host.pchlb("upgrade --max-flows 5000")
    assert service.send(ports(2000), map(short_header, ids)) == backends


def test_the_learnt_id_of_a_backend_that_is_down_goes_by_the_hash(tc_wire):
    service = Service(tc_wire)
    ids = service.ids(24)
    backends = service.connect(ports(1000), ids)
    service.change("down", 11)
    assert 11 in backends and service.send(ports(2000), map(short_header, ids)) == [
        new if old == 11 else old for old, new in zip(backends, service.by_hash(ports(2000)))]


def test_a_learnt_id_overrules_the_base_after_a_switch_to_track(tc_wire):
    service = Service(tc_wire, flows="on-change")
    service.host.pchlb(f"service set {service.address} --flows track --seed 1")
    ids = service.ids(24)
    backends = service.connect(ports(1000), ids)
    assert service.send(ports(2000), map(short_header, ids)) == backends


def test_forged_ids_move_nothing(tc_wire, family):
    service, neighbour = Service(tc_wire, family), Service(tc_wire, family, port=444)
    ids, forged = service.ids(24), service.ids(24)
    backends = service.connect(ports(1000), ids)
    theirs = service.connect(ports(5000), forged)
    assert theirs != backends
    # The victims' ids, their starts, and the ids with the bytes that follow them in a packet. They
    # come from tracked flows of the forger, and go to another service too.
    for claimed in (ids, [each[:8] for each in ids], [short_header(each)[1:20] for each in ids],
                    [short_header(each)[1:21] for each in ids]):
        assert service.send(ports(5000), map(long_header, claimed)) == theirs
        neighbour.connect(ports(5000), claimed)
    # The forger's ids from the victims' addresses.
    for header in (long_header, short_header):
        assert service.send(ports(1000), map(header, forged)) == backends
    assert service.send(ports(1000), map(short_header, ids)) == backends
    assert service.send(ports(2000), map(short_header, ids)) == backends


def test_a_flood_of_ids_evicts_no_connection(tc_wire):
    service = Service(tc_wire)
    ids, template = service.ids(24), bytearray(service.frame(0, long_header(bytes(18))))
    backends = service.connect(ports(1000), ids)
    service.change("add", 15)

    def flood(flooding_ports):
        tc_wire.flood([bytes(template[:34] + port.to_bytes(2, "big") + template[36:48]
                             + service.rng.randbytes(18) + template[66:])
                       for port in flooding_ports])

    flood(ports(10000, 4000))
    later = service.ids(24)
    # One by one, or a connection's new flow might evict that of another between its two packets.
    late_backends = [service.connect([port], [each])[0] for port, each in zip(ports(3000), later)]
    assert not service.events()
    # From one flow the ids count as confirmed, and so fill the table.
    flood([9999] * 3000)
    assert service.events()["quic-table-full"] > 1000
    assert service.send(ports(1000), map(short_header, service.ids(24))) == backends
    assert service.send(ports(2000), map(short_header, ids)) == backends
    assert service.send(ports(4000), map(short_header, later)) == late_backends


@pytest.mark.parametrize("server_id, connection_id", [
    ("c4605e", "07c4605e4504cc4f"),
    # The draft prints this one as 20a350d28b4203487d970b, with a stray 0 in its first byte and a
    # nonce of nine digits.
    ("350d28b420", "2a350d28b4203487d970b0"),
])
def test_the_plaintext_vectors_of_quic_lb(tc_wire, server_id, connection_id):
    service = Service(tc_wire, flows="stateless", ids={13: bytes.fromhex(server_id)})
    for header in (short_header, long_header):
        assert set(service.send(ports(1000), [header(bytes.fromhex(connection_id))] * 24)) == {13}
    assert not service.events()


def test_a_server_id_needs_no_state(wire, family):
    kinds = [("dsr", "stateless", 1), ("ipip", "track", 3), ("gue", "second-chance", 8),
             ("ipip", "on-change", 15)]
    for port, (mode, flows, length) in enumerate(kinds, 443):
        ids = server_ids(length)
        service = Service(wire, family, mode, flows, ids, port)
        wanted = [POOL[n % 4] for n in range(28)]
        for client, header in enumerate([short_header, short_header, long_header], 2):
            sent = [header(routable(ids[n], service.rng, i % 7)) for i, n in enumerate(wanted)]
            assert service.send(ports(1000, 28), sent, client) == wanted
            service.host.pchlb(f"service set {service.address} --seed {client}")
    assert not service.host.flows() and not service.events()


def test_each_of_many_server_ids_is_found(tc_wire):
    rng = random.Random(1)
    ids = {rng.randbytes(4): f"10.1.{n // 250}.{1 + n % 250}" for n in range(2000)}
    tc_wire.host.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": V4.service(443, "udp"), "mode": "ipip", "quic": True, "backends": [
            {"address": address, "quic-id": each.hex()} for each, address in ids.items()]}]}))
    start = bytes(frame(ip(V4) / transport("udp", dport=443, chksum=0) / short_header(bytes(9))))
    for _ in range(2):  # by the slow path, and with their routes cached by the fast one
        out = tc_wire.flood([start[:43] + routable(each, rng) + start[52:] for each in ids])
        assert sorted((data[64:68], ".".join(map(str, frames.destination(4, data[14:]))))
                      for data in out) == sorted(ids.items())


def test_what_a_server_id_does_not_decide(tc_wire, family):
    ids = server_ids()
    service = Service(tc_wire, family, flows="stateless", ids=ids)

    def backends(header, server_id, *more, configuration=0):
        return service.send(ports(1000), [
            header(routable(server_id, service.rng, configuration), *more) for _ in range(24)])

    service.change("down", 11)
    service.change("drain", 12)
    hashed = service.by_hash(ports(1000))
    assert backends(short_header, b"\x0b\x0d") == backends(short_header, ids[11]) == hashed
    assert backends(short_header, ids[13], configuration=7) == hashed
    # The draft wants a nonce of four bytes.
    assert service.send(ports(1000), [long_header(b"\0" + ids[13] + b"123")] * 24) == hashed
    assert service.events() == {"quic-unknown-id": 4 * 24}
    # A draining backend keeps its connections, but an id that a client made up opens none there.
    assert {*backends(short_header, ids[12]), *backends(long_header, ids[12]),
            *backends(long_header, ids[12], 3, VERSION_2)} == {12}
    for opening in [(INITIAL,), (EARLY_DATA,), (1, VERSION_2), (2, VERSION_2), (2, 0x1a2a3a4a)]:
        assert backends(long_header, ids[12], *opening) == hashed
        assert set(backends(long_header, ids[13], *opening)) == {13}


@pytest.mark.parametrize("flows", ["stateless", "track"])
def test_a_drain_keeps_the_handshake_of_another_version_only_by_its_flow(tc_wire, family, flows):
    ids, draft_29 = server_ids(), 0xff00001d
    service = Service(tc_wire, family, flows=flows, ids=ids)
    first = service.send(ports(1000), [long_header(made_up, INITIAL, draft_29)
                                       for made_up in service.ids(24, 8)])
    handshakes = [long_header(routable(ids[n], service.rng), version=draft_29) for n in first]
    assert service.send(ports(1000), handshakes) == first and 12 in first
    service.change("drain", 12)
    assert service.send(ports(1000), handshakes) == (
        first if flows == "track" else service.by_hash(ports(1000)))


def test_the_start_that_all_ids_of_a_server_share_cannot_be_claimed(tc_wire):
    service = Service(tc_wire)
    service.connect([5000], [b"a cookie"])
    ids = [b"a cookie" + nonce for nonce in service.ids(24, 4)]
    backends = service.connect(ports(1000), ids)
    assert service.send(ports(2000), map(short_header, ids)) == backends


def test_a_server_id_does_not_move_a_tracked_flow(tc_wire):
    service = Service(tc_wire, ids=server_ids())
    ids = service.ids(24)
    backends = service.connect(ports(1000), ids)
    forged = [short_header(routable(server_ids()[14], service.rng))] * 24
    assert set(service.send(ports(1000), forged)) == {14}
    assert service.send(ports(1000), map(short_header, ids)) == backends


def test_while_a_backend_has_no_id_a_tracked_flow_comes_first(tc_wire):
    service = Service(tc_wire, ids={14: b"a"})
    backends = service.connect(ports(1000), service.ids(24))
    by_chance = [short_header(routable(b"a", service.rng))] * 24
    assert service.send(ports(1000), by_chance) == backends
    assert set(service.send(ports(2000), by_chance)) == {14} and not service.events()


def test_a_cut_or_odd_header_goes_by_the_hash_and_is_counted(wire, family):
    service = Service(wire, family, ids=server_ids())
    named = routable(server_ids()[13], service.rng)
    whole = long_header(named)[:-24]
    odd = [*(whole[:size] for size in range(len(whole))),
           *(short_header(named)[:size] for size in range(1, 1 + len(named))),
           long_header(named, version=0), long_header(named.ljust(21)),
           long_header(named.ljust(255))]
    assert service.send(ports(1000, len(odd)), odd) == service.by_hash(ports(1000, len(odd)))
    assert service.events() == {"quic-malformed": len(odd)}
    # An empty id is valid, and so is a packet without the "fixed" bit.
    assert service.send([2000], [long_header(b"", INITIAL)]) == service.by_hash([2000])
    assert set(service.send(ports(3000), [whole, short_header(named, 0x01)] * 12)) == {13}
    assert service.events() == {"quic-malformed": len(odd)} and not service.host.drops()


@pytest.mark.parametrize("flows, ids", [("track", None), ("stateless", server_ids())])
def test_fragments_follow_the_id_in_the_first(wire, family, flows, ids):
    service = Service(wire, family, flows=flows, ids=ids)
    connection_id = routable(ids[13], service.rng) if ids else service.ids(1)[0]
    [backend] = service.connect([1000], [connection_id]) if not ids else [13]
    assert set(service.by_hash(ports(2000))) == set(POOL)
    for port in ports(2000):
        datagram = transport("udp", port, 443) / short_header(connection_id).ljust(300)
        parts = (fragment(ip(V4, flags=0, id=port) / datagram, 104) if family is V4 else
                 fragment6(ip(family) / IPv6ExtHdrFragment(id=port) / datagram, 152))
        assert [data[5] for data in wire.send(*map(frame, parts)).lan] == [backend] * 3
    assert set(service.send(ports(2000), [short_header(connection_id)] * 24)) == {backend}


def test_a_first_fragment_that_is_too_big_does_not_lose_the_connection(wire):
    service = Service(wire, V6, mode="ipip")
    [connection_id] = service.ids(1)
    [backend] = service.connect([1000], [connection_id])
    for port in ports(2000):
        datagram = transport("udp", port, 443) / short_header(connection_id).ljust(1600)
        wire.send(*map(frame, fragment6(ip(V6) / IPv6ExtHdrFragment(id=port) / datagram, 1500)))
    assert wire.host.counters()["too-big"] == 24
    assert set(service.send(ports(2000), [short_header(connection_id)] * 24)) == {backend}


def test_fragments_without_a_known_id_and_errors_go_by_their_flow(tc_wire):
    service = Service(tc_wire, ids=server_ids())
    port = next(port for port, n in zip(ports(1000), service.by_hash(ports(1000))) if n == 11)
    named, unknown = (short_header(routable(each, service.rng))
                      for each in (server_ids()[13], b"??"))
    parts = fragment(ip(V4, flags=0) / transport("udp", port, 443) / unknown.ljust(200), 104)
    error = ip(V4) / ICMP(type=3, code=4) / bytes(
        ip(V4, V4.vip, V4.client()) / transport("udp", 443, port) / named)
    assert [data[5] for data in tc_wire.send(*map(frame, [*parts, error])).lan] == [11] * 3
    assert service.events() == {"quic-unknown-id": 1}


def test_trace_says_what_kept_a_packet(tc_wire, tmp_path):
    service = Service(tc_wire, ids={14: b"abc"})
    [learnt] = service.ids(1)
    service.connect([1000], [learnt])
    trace = Trace(service.host, tmp_path, "--count 2")
    service.send([2000, 3000], map(short_header, [learnt, routable(b"abc", service.rng)]))
    assert trace.process.wait(10) == 0
    assert [event["kept_by"] for event in trace.events()] == ["learnt-id", "quic-id"]


def test_a_drain_waits_for_connections_that_have_no_entry(tc_wire):
    service = Service(tc_wire, ids=server_ids(), **{"udp-idle": "1h"})
    waited = service.change("drain", 11, "--wait --timeout 300ms", check=False)
    assert waited.returncode == 1 and "perhaps some that have been silent" in waited.stderr
    service.host.pchlb(f"service set {service.address} --udp-idle 1s")
    service.change("drain", 11, "--wait --timeout 1m")


def test_settings(tc_wire):
    host, service = tc_wire.host, Service(tc_wire, flows="stateless", ids={11: b"\x00\x01"})
    saved = host.pchlb("save").stdout
    for command, words in [
        (f"service add {V4.service()} --mode dsr --quic", "QUIC runs over UDP"),
        (f"service add {V4.service(80, 'udp')} --mode fullnat --quic", "use mode dsr, ipip or gue"),
        (f"service set {service.address} --quic=false", "has a quic-id"),
        (f"backend set {service.address} 10.0.0.12 --quic-id 0001", "share the quic-id 0001"),
        (f"backend set {service.address} 10.0.0.12 --quic-id 02", "differ in length"),
        (f"backend set {service.address} 10.0.0.12 --quic-id {'ab' * 16}", "limit of 15 bytes"),
        *((f"backend set {service.address} 10.0.0.12 --quic-id={bad}", "hexadecimal digits")
          for bad in ["", "0x", "a01", "0g01", "0a:", ":0a01"]),
    ]:
        refused = host.pchlb(command, check=False)
        assert refused.returncode and words in refused.stderr, command
    assert host.pchlb("save").stdout == saved and 'quic-id: "0001"' in saved
    host.pchlb("apply -", input=saved.replace('"0001"', "0001"))
    assert host.pchlb("save").stdout == saved
    assert "quic" in [finding["id"] for finding in host.json("doctor", check=False)["findings"]]
    fingerprints = {host.json("status")["fingerprint"]}
    for written in ["0x0A02", "0a:03", "1e10"]:
        service.change("set", 12, f"--quic-id {written}")
        fingerprints.add(host.json("status")["fingerprint"])
    service.change("set", 11, "--quic-id none")
    [status] = host.json("status")["services"]
    assert status["quic"] and len(fingerprints) == 4
    assert [backend["quic_id"] for backend in status["backends"]] == [None, "1e10", None, None]
