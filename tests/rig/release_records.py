# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The records of a release, in tests/release/VERSION. Once it is out, they are never edited.

    saved.yaml     as "pchlb save" printed it
    mapping.txt    SERVICE CLIENT BACKEND, under that file
    maps.json      the lines of the maps that hold the services, if not zero, under that file
    interface.txt  what interface() returned

To record a release, write its saved.yaml with every option in use. Then run this as root:

    PYTHONPATH=tests python3 -m rig.release_records tests/release/VERSION SERVICE...

Each SERVICE has one VIP and one port, and gets some lines in mapping.txt.
"""
import contextlib
import json
import pathlib
import random
import re
import subprocess
import sys
import tempfile

from .docs import help_of, listed_commands
from .engine import get
from .family import V4, V6
from .maps import layouts_in_use, maps_of, memory_of
from .netns import OBJECT, PCHLB
from .pair import Node
from .wire import Wire, frame, ip, transport

LINE = 64
SERVICE_MAPS = (".data.pchlb", "pchlb_arena", "pchlb_backends")


def dump_maps(host):
    maps, dump = maps_of(host), {}
    for name in SERVICE_MAPS:
        with memory_of(maps[name]) as memory:
            lines = ((at, memory[at:at + LINE].rstrip(b"\0")) for at in range(0, len(memory), LINE))
            dump[name] = {at: line.hex() for at, line in lines if line}
    return dump


def restore_maps(host, dump):
    maps = maps_of(host)
    for name, lines in dump.items():
        with memory_of(maps[name]) as memory:
            memory[:] = bytes(len(memory))
            for at, line in lines.items():
                memory.seek(int(at))
                memory.write(bytes.fromhex(line))


def mapping(host, services):
    rng = random.Random(1)
    for service in services:
        family, network = (V6, "2001:db8:c::") if service.startswith("[") else (V4, "203.0.113.")
        clients = [family.join(f"{network}{rng.randrange(1, 255)}", rng.randrange(1024, 65536))
                   for _ in range(12)]
        for client, backend in zip(clients, host.which(service, clients)):
            yield f"{service} {client} {backend}\n"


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
                    "detach --dry-run", "doctor", "ready"):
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
    Node(host, folder, [V4.lan(2), V4.lan(3)], [
        {"address": V4.service(port), "mode": mode, "backends": [V4.lan(11)]}
        for port, mode in ((80, "dsr"), (81, "nat"))])
    for name, labels in re.findall(r"^(\w+)(\S*) ", get(host, "127.0.0.1:9344", path="/metrics"),
                                   re.M):
        found.add(" ".join(["metric", name, *re.findall(r"(\w+)=", labels)]))
    sections = host.run(["readelf", "-SW", OBJECT]).stdout
    return found | {f"section {name}" for name in re.findall(r"\] (xdp\S*|tc) ", sections)}


def record(release, services):
    with contextlib.ExitStack() as stack:
        wire = Wire(stack)
        wire.host.pchlb(["apply", release / "saved.yaml"])
        (release / "saved.yaml").write_text(wire.host.pchlb("save").stdout)
        (release / "maps.json").write_text(json.dumps(dump_maps(wire.host), indent=0) + "\n")
        (release / "mapping.txt").write_text("".join(mapping(wire.host, services)))
        folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        lines = sorted(interface(Wire(stack), release, folder))
        (release / "interface.txt").write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    record(pathlib.Path(sys.argv[1]).resolve(), sys.argv[2:])
