# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
import json
import subprocess

from rig.family import V4
from rig.netns import PCHLB, eventually
from rig.wire import BACKENDS, frame, ip, transport


def start(host, options):
    process = host.start(f"{PCHLB} trace {options}", text=True, stdout=subprocess.PIPE,
                         stderr=subprocess.PIPE)
    assert "tracing" in process.stderr.readline()
    return process


def events(wire, options, frames):
    process = start(wire.host, f"--json {options}")
    wire.send(*frames)
    return [json.loads(line) for line in process.communicate(timeout=10)[0].splitlines()]


def test_it_shows_the_choice(wire, family, tmp_path):
    service, ports = family.service(), range(1000, 1020)
    wire.host.add_service(service, "--mode ipip", map(family.lan, BACKENDS))
    wire.host.pchlb(["backend", "down", service, *map(family.lan, BACKENDS[:4])])
    wire.host.pchlb(f"service set {service} --flows stateless")
    frames = [frame(ip(family) / transport("tcp", port) / bytes(300)) for port in ports]
    seen = events(wire, f"--count 20 --pcap {tmp_path}/out", frames)
    clients = [family.join(family.client(), port) for port in ports]
    wanted = wire.host.json(["which", service, *clients])["clients"]
    assert [{key: event[key] for key in wanted[0]} for event in seen] == wanted
    assert {(event["verdict"], event["interface"]) for event in seen} == {("forward", "eth0")}
    assert max(event["probes"] for event in seen) > 1
    with open(tmp_path / "out") as capture:
        lines = wire.host.run("tcpdump -nr -", stdin=capture).stdout.splitlines()
    assert len(lines) == 20 and f"{family.client()}.1000 > {family.vip}.80" in lines[0]


def test_a_capture_on_standard_output_has_no_text_in_it(wire, family):
    wire.host.add_service(family.service(), "--mode dsr --flows stateless", [family.lan(11)])
    process = start(wire.host, "--count 3 --pcap -")
    wire.send(*(frame(ip(family) / transport("tcp", port)) for port in (1000, 1001, 1002)))
    lines = wire.host.run("tcpdump -nr -", stdin=process.stdout).stdout.splitlines()
    assert [line.split()[2] for line in lines] == [
        f"{family.client()}.{port}" for port in (1000, 1001, 1002)]
    assert process.wait(10) == 0


def test_filters(wire, family):
    wire.host.add_service(family.service(), "--mode dsr --flows stateless", [family.lan(11)])
    wire.host.pchlb(f"service add {family.service(81)} --mode dsr --when-empty drop")
    near, far = family.client(), family.far(9)
    frames = [frame(ip(family, src=source) / transport("tcp", sport, dport))
              for source, sport, dport in (
                  (near, 1, 80), (near, 2, 82), (far, 3, 80), (near, 4, 81))]
    for options, ports in ((family.service(81), [4]), (f"--client {far}", [3]),
                           (f"--client {family.join(near, 2)}", [2]), ("--drop any", [2, 4]),
                           (f"--client {family.cidr(family.client(0))}", [1, 2, 4]),
                           ("--drop no-backend", [4]), (family.service(80), [1, 3])):
        seen = events(wire, f"{options} --count {len(ports)}", frames)
        assert [int(event["client"].rsplit(":", 1)[1]) for event in seen] == ports, options
    process = start(wire.host, "--count 2")
    wire.send(*frames)
    first, second = process.communicate(timeout=10)[0].splitlines()
    assert first.endswith(f"slot 0 probes 1 backend {family.lan(11)} forward")
    assert second.endswith(f"{family.join(family.vip, 82)} drop no-service")


def test_it_stops_costing_when_its_process_dies(wire):
    wire.host.add_service(V4.service(), "--mode dsr", [V4.lan(11)])
    frames = [bytes(frame(ip(V4) / transport("tcp")))] * 2000
    process = start(wire.host, "")
    assert "is running" in wire.host.pchlb("trace", check=False).stderr
    process.kill()

    def lost():
        wire.flood(frames)
        return wire.host.counters().get("trace-lost", 0)

    # With no reader, the ring fills and every packet that is still traced is counted as lost.
    eventually(lambda: lost() == lost())
    assert len(events(wire, "--count 1", frames[:1])) == 1


def test_it_says_when_an_upgrade_ends_it(lb):
    process = start(lb, "")
    lb.pchlb("upgrade --max-flows 100")
    assert "start the trace again" in process.communicate(timeout=10)[1]
