# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Holds this build to what each release promised. A release's folder is never edited.

    saved.yaml     as "pchlb save" printed it
    mapping.txt    SERVICE CLIENT BACKEND, under that file
    maps.json      the lines of the state and the arena that were not zero, under that file
    interface.txt  what interface() returned
"""
import collections
import json
import pathlib
import re
import subprocess

import pytest
from scapy.layers.l2 import Ether

from rig.daemon import Daemon
from rig.docs import help_of, listed_commands
from rig.engine import get
from rig.family import V4, V6
from rig.maps import layouts_in_use, maps_of, memory_of
from rig.netns import OBJECT, PCHLB
from rig.releases import Release
from rig.wire import frame, ip, transport

RELEASES = sorted(path.parent for path in pathlib.Path(__file__).parent.glob("*/saved.yaml"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def check_mapping(wire, release):
    wanted = collections.defaultdict(dict)
    for line in (release / "mapping.txt").read_text().splitlines():
        service, client, backend = line.split()
        wanted[service][client] = backend
    for service, backends in wanted.items():
        assert wire.host.which(service, backends) == list(backends.values())
        vip, port, proto = re.fullmatch(r"\[?(.*?)\]?:(\d+)/(\w+)", service).groups()
        for client, backend in backends.items():
            address, sport = re.fullmatch(r"\[?(.*?)\]?:(\d+)", client).groups()
            sent = frame(ip(V6 if ":" in vip else V4, address, vip)
                         / transport(proto, int(sport), int(port)))
            # The last byte of a backend's MAC address is that of its IP address, in decimal.
            last = Ether(wire.send(sent).lan[0]).dst[-2:]
            assert re.search(rf"[.:]{int(last, 16)}(:\d+)?$", backend), (service, client)


def json_paths(value, path=""):
    if isinstance(value, list):
        return {each for item in value for each in json_paths(item, f"{path}[]")}
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in json_paths(item, f"{path}.{key}")}
    return {f"{path} {'number' if type(value) in (int, float) else type(value).__name__}"}


def flags():
    return {f"flag {command} {flag} {choice}".strip()
            for command in listed_commands()
            for flag, value in re.findall(r"^  (--\S+) ?(\S*)", help_of(command), re.M)
            for choice in (value.split("|") if value.islower() else [""])}


def outputs(wire):
    host, service, found = wire.host, V4.service(), set()
    trace = host.start([PCHLB, "trace", "--json", "--count", "1"], stdout=subprocess.PIPE,
                       stderr=subprocess.PIPE)
    trace.stderr.readline()
    wire.send(frame(ip(V4) / transport("tcp", flags="A")))
    printed = {"trace": json.loads(trace.communicate(timeout=10)[0])}
    host.pchlb(f"agent attach eth1 --vip {V4.vip} --from 10.0.0.0/24")
    for command in ("status", "stats", "flows", f"which {service} 203.0.113.7:1", "agent status",
                    f"service set {service} --seed 1 --dry-run", "upgrade --dry-run",
                    f"backend set {service} 10.0.0.11 --weight 9 --dry-run", "withdraw --dry-run",
                    "detach --dry-run", "doctor"):
        printed[re.match("[a-z ]*[a-z]", command)[0]] = host.json(command, check=False)
    for command, value in printed.items():
        found |= {f"json {command} {path}" for path in json_paths(value)}
    return found


def interface(wire, release, folder):
    host = wire.host
    host.pchlb(["apply", release / "saved.yaml"])
    found = flags() | {f"layout {n}" for n in layouts_in_use(host)} | outputs(wire)
    for layout, maps in (("balancer", maps_of(host)), ("agent", maps_of(host, "eth1"))):
        found |= {f"map {layout} {name} {each['type']} {each['bytes_key']} {each['bytes_value']} "
                  f"{each['max_entries']}" for name, each in maps.items() if name != "pchlb.rodata"}
    Daemon(host, folder, {"metrics": "127.0.0.1:9344", "services": [
        {"address": V4.service(), "mode": "dsr", "backends": [V4.lan(11)]}]})
    for name, labels in re.findall(r"^(\w+)(\S*) ", get(host, "127.0.0.1:9344", path="/metrics"),
                                   re.M):
        found.add(" ".join(["metric", name, *re.findall(r"(\w+)=", labels)]))
    sections = host.run(["readelf", "-SW", OBJECT]).stdout
    return found | {f"section {name}" for name in re.findall(r"\] (xdp\S*|tc) ", sections)}


def layouts_of(lines):
    """Release 0.1 recorded no such line."""
    return {line for line in lines if line.startswith("layout ")} or {"layout 1"}


@each_release
def test_its_saved_file_opens_whole(bare_wire, release):
    bare_wire.host.pchlb(["apply", release / "saved.yaml"])
    assert bare_wire.host.pchlb("save").stdout == (release / "saved.yaml").read_text()
    check_mapping(bare_wire, release)


@pytest.mark.slow
@each_release
def test_its_live_maps_open_whole(bare_wire, release):
    host, old = bare_wire.host, Release(bare_wire.host, release.name)
    # The same capacities and kinds of service give maps of the same sizes.
    old.pchlb(["apply", release / "saved.yaml"])
    old.pchlb("apply -", input="{version: 1, services: []}")
    maps = maps_of(host)
    for name, lines in json.loads((release / "maps.json").read_text()).items():
        with memory_of(maps[name]) as memory:
            memory[:] = b"".join(bytes.fromhex(lines.get(str(at), "")).ljust(64, b"\0")
                                 for at in range(0, len(memory), 64))
    for command in ("status", "upgrade"):
        host.pchlb(command)
        assert host.pchlb("save").stdout == (release / "saved.yaml").read_text()
    check_mapping(bare_wire, release)


@each_release
def test_its_interface_is_still_there(bare_wire, release, tmp_path):
    promised = set((release / "interface.txt").read_text().splitlines())
    found = interface(bare_wire, release, tmp_path)
    # The sizes of maps bind only their own layout. test_migration.py covers the others.
    if layouts_of(promised) != layouts_of(found):
        promised = {line for line in promised if not line.startswith("map balancer")}
    assert len(promised) > 300 and not promised - found
