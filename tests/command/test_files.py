# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""apply, save and resolve."""
import json
import random
import re

import pytest
import yaml

from rig.netns import PCHLB, Host

SERVICE = "198.18.0.1:80/tcp"
CLIENTS = [f"203.0.113.7:{port}" for port in range(1, 5001)]
FILE = """\
version: 1
interfaces: [eth0]
metrics: 127.0.0.1:9344
services:
  - address: 198.18.0.1:80/tcp
    mode: ipip
    flows: stateless
    check: {type: http, path: /healthz, interval: 1s, rise: 2, fall: 3}
    backends:
      - 10.0.0.11
      - {address: 10.0.0.12, weight: 2}
      - {address: 10.0.0.13, state: drain}
  - address: "[2001:db8::1]:443/udp"
    mode: dsr
    backends:
      - fd00::11
      - {address: "fd00::12", backup: true}
"""


def pool_file(numbers):
    return json.dumps({"version": 1, "interfaces": ["eth0"], "services": [{
        "address": SERVICE, "mode": "ipip", "flows": "stateless",
        "backends": [f"10.0.0.{n}" for n in numbers]}]})


@pytest.fixture
def other(stack):
    host = Host(stack)
    host.ip("link add eth0 up type veth peer name eth1", "addr add 10.0.0.3/8 dev eth0")
    return host


def test_apply_attaches_and_applying_twice_changes_nothing(bare):
    assert "2 added, 0 changed, 0 removed" in bare.pchlb("apply -", input=FILE).stdout
    status, saved = bare.json("status"), bare.pchlb("save").stdout
    assert [b["weight"] for b in status["services"][0]["backends"]] == [1, 2, 1]
    assert yaml.safe_load(saved)["metrics"] == "127.0.0.1:9344"
    assert yaml.safe_load(saved)["services"][0]["check"] == {
        "type": "http", "path": "/healthz", "interval": "1s"}
    assert yaml.safe_load(saved) == bare.json("save")
    for text in (FILE, saved, bare.pchlb("save --json").stdout):
        done = bare.pchlb("apply -", input=text)
        assert (done.stdout, done.stderr) == ("no change\n", "")
    assert bare.json("status") == status


def test_dry_run_prints_the_difference(bare):
    bare.pchlb("apply -", input=FILE)
    before = bare.json("status")
    edited = FILE.replace("weight: 2", "weight: 1").replace("443/udp", "444/udp").replace(
        "1s", "5s")
    lines = bare.pchlb("apply - --dry-run", input=edited).stdout.splitlines()
    assert lines[:3] == [f"~ service {SERVICE}", "  ~ check: interval 1s -> 5s",
                         "  ~ backend 10.0.0.12: weight 2 -> 1"]
    assert re.fullmatch(r"  slots 4 -> 4; 1[67]\.\d% of flows would move", lines[3])
    assert "- service [2001:db8::1]:443/udp" in lines
    assert "+ service [2001:db8::1]:444/udp: mode dsr" in lines
    assert bare.json("status") == before


def test_files_can_be_checked_and_resolved_without_root(bare):
    nobody = f"setpriv --bounding-set -all {PCHLB}"
    assert "+ service" in bare.run(f"{nobody} apply - --dry-run", input=FILE).stdout
    assert "slots: [0]" in bare.run(f"{nobody} resolve -", input=FILE).stdout
    broken = bare.run(f"{nobody} apply - --dry-run", input=FILE + "x", check=False)
    assert broken.returncode == 1


def edit_at_random(host, rng):
    present = set()
    host.pchlb("attach eth0")
    host.pchlb(f"service add {SERVICE} --mode ipip --seed {rng.getrandbits(64)}")
    for _ in range(60):
        address = f"10.0.0.{rng.randrange(11, 31)}"
        verb = "add" if address not in present else rng.choice(["del", "set", "down", "drain"])
        options = rng.choice(["--weight 3", "--weight 0", "--shed 30", "--backup", "--weight 2"])
        host.pchlb(f"backend {verb} {SERVICE} {address} {options * (verb in ('add', 'set'))}")
        (present.discard if verb == "del" else present.add)(address)


@pytest.mark.parametrize("history", [False, True])
def test_a_saved_file_makes_any_node_agree(bare, other, history):
    edit_at_random(bare, random.Random(1))
    if history:
        edit_at_random(other, random.Random(2))
        assert other.json("status")["fingerprint"] != bare.json("status")["fingerprint"]
    saved = bare.pchlb("save").stdout
    other.pchlb("apply -", input=saved)
    assert other.which(SERVICE, CLIENTS) == bare.which(SERVICE, CLIENTS)
    assert other.json("status")["fingerprint"] == bare.json("status")["fingerprint"]
    assert other.pchlb("save").stdout == saved


def test_an_unresolved_file_keeps_slots_and_warns(bare, other):
    bare.pchlb("apply -", input=pool_file([11, 12, 13, 14]))
    before = bare.which(SERVICE, CLIENTS)
    assert "fresh node" in bare.pchlb("apply -", input=pool_file([12, 13, 14])).stderr
    assert {a for a, b in zip(before, bare.which(SERVICE, CLIENTS)) if a != b} == {"10.0.0.11"}
    other.pchlb("apply -", input=pool_file([12, 13, 14]))
    assert other.json("status")["fingerprint"] != bare.json("status")["fingerprint"]


def test_resolve_moves_only_what_it_must(bare, other, tmp_path):
    rng, previous, numbers = random.Random(3), tmp_path / "previous", list(range(11, 31))
    previous.write_text(bare.pchlb("resolve -", input=pool_file(numbers)).stdout)
    for host in (bare, other):
        host.pchlb(f"apply {previous}")
    for round in range(10):
        before = bare.which(SERVICE, CLIENTS)
        gone, new = rng.sample(numbers[:15], 1 + round % 2), [100 + round]
        numbers = [n for n in numbers if n not in gone] + new
        wanted = pool_file(rng.sample(numbers, len(numbers)))
        previous.write_text(bare.pchlb(f"resolve - --from {previous}", input=wanted).stdout)
        bare.pchlb(f"apply {previous}")
        for old, now in zip(before, bare.which(SERVICE, CLIENTS)):
            assert old == now or int(old.split(".")[3]) in gone
        other.pchlb("apply -", input=wanted)
        assert other.json("status")["fingerprint"] == bare.json("status")["fingerprint"]


def test_reordering_moves_nothing(bare):
    assert (bare.pchlb("resolve -", input=pool_file([13, 11, 12])).stdout
            == bare.pchlb("resolve -", input=pool_file([11, 12, 13])).stdout)


def test_a_resolved_file_can_be_edited(bare):
    saved = bare.json("resolve -", input=pool_file([11, 12, 13]))
    backends = saved["services"][0]["backends"]
    backends[0] = "10.0.0.99"
    backends[1]["weight"] = 3
    resolved = bare.json("resolve -", input=json.dumps(saved))["services"][0]["backends"]
    assert [backend["slots"] for backend in resolved] == [["0-1", 3], [2], [4]]


def test_limits_travel_with_the_file(bare, other):
    big = FILE.replace("weight: 2", "weight: 65535").replace("state: drain", "weight: 65535")
    assert "'max-slots: 131073' in the file" in bare.pchlb("apply -", input=big,
                                                           check=False).stderr
    assert "clsact" not in bare.run("tc qdisc").stdout
    bare.pchlb("apply -", input=big + "max-slots: 200000\n")
    other.pchlb("apply -", input=bare.pchlb("save").stdout)
    assert other.json("status")["limits"]["max_slots"] == 200000


def test_no_truncation_of_a_saved_file_applies(bare):
    bare.pchlb("apply -", input=FILE)
    saved = bare.pchlb("save").stdout
    for size in range(len(saved) - 1):
        assert bare.pchlb("apply -", input=saved[:size], check=False).returncode == 1, size
    assert bare.pchlb("save").stdout == saved


@pytest.mark.slow
def test_no_truncation_of_a_written_file_is_silent(bare):
    # Every command maps the balancer's memory, so a small one makes them quicker.
    bare.pchlb("attach eth0 --max-services 8 --max-backends 32 --max-slots 128 --max-flows 16")
    bare.pchlb("apply -", input=FILE)
    for size in range(len(FILE)):
        done = bare.pchlb("apply -", input=FILE[:size], check=False)
        services = bare.json("status")["services"]
        lost = 5 - sum(len(service["backends"]) for service in services)
        assert services[0]["backends"]
        assert not lost or re.search(r"backends: \d added, [1-9] removed", done.stdout)
        assert not lost or FILE[size - 1] in "\n}" or "cut short" in done.stderr
        if done.returncode == 0:
            bare.pchlb("apply -", input=FILE)


UTF8 = FILE.encode()
SPELLINGS = {
    "bom": b"\xef\xbb\xbf" + UTF8,
    "crlf": UTF8.replace(b"\n", b"\r\n"),
    "cr": UTF8.replace(b"\n", b"\r"),
    "utf-16": FILE.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": ("\ufeff# Größe\n" + FILE).encode("utf-16-be"),
    "crlf and idle tabs": UTF8.replace(b"\n", b"\r\n\t\r\n"),
    "capitals": UTF8.replace(b"/tcp", b"/TCP").replace(b"ipip", b"IPIP").replace(b"true", b"Yes"),
    "quoted numbers": re.sub(rb": (\d)\b(?=[,}\n])", rb': "\1"', UTF8),
    "ipv6": UTF8.replace(b"2001:db8::1", b"2001:0DB8:0:0:0:0:0:0001").replace(
        b"fd00::11", b"FD00:0::0.0.0.17"),
    "durations": UTF8.replace(b"1s", b"1000ms"),
    "documents": b"%YAML 1.1\n---\n" + UTF8 + b"...\n",
    "anchors": b"x-a: &a {mode: dsr, flows: stateless}\nx-b: &b {mode: ipip}\nx-c: &c 10.0.0.11\n"
    + UTF8.replace(b"mode: ipip\n    flows: stateless", b"<<: [*b, *a]").replace(
        b"- 10.0.0.11", b"- *c"),
    "json": json.dumps(yaml.safe_load(FILE), indent="\t").replace("/", r"\/").encode(),
    "compact json": json.dumps(yaml.safe_load(FILE), separators=",:").encode(),
}


def test_files_as_people_save_them(bare, tmp_path):
    clean, path = bare.pchlb("resolve -", input=FILE).stdout, tmp_path / "file"
    for name, data in SPELLINGS.items():
        assert data != UTF8, name
        path.write_bytes(data)
        assert bare.pchlb(f"resolve {path}").stdout == clean, name


# The bytes, the first line that cannot be read, and the encoding that the message suggests.
OTHER_ENCODINGS = [
    (FILE.encode("utf-16-le"), 1, "UTF-16"),
    (FILE.encode("utf-32"), 1, "UTF-32"),
    (FILE.replace("dsr", "dsr # Größe… “x”").replace("\n", "\r\n").encode("cp1252"), 14, "CP1252"),
    (FILE.replace("ipip", "ipip # 負荷分散").encode("shift-jis"), 6, "CP1252"),
]


def test_another_encoding_gets_the_command_that_mends_it(bare, tmp_path):
    clean, path = bare.pchlb("resolve -", input=FILE).stdout, tmp_path / "my $file"
    for data, line, encoding in OTHER_ENCODINGS:
        path.write_bytes(data)
        done = bare.run([PCHLB, "resolve", path], check=False)
        assert done.returncode == 1 and f":{line}: this is not UTF-8 text" in done.stderr
        bare.run(["sh", "-c", re.search(f"iconv -f {encoding} .*", done.stderr)[0]])
        assert bare.run([PCHLB, "resolve", f"{path}.utf8"]).stdout == clean, encoding


def test_a_cut_is_noticed_however_the_file_was_saved(bare, tmp_path):
    saved, path = bare.pchlb("resolve -", input=FILE).stdout, tmp_path / "file"
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(saved, encoding, newline="\r\n")
        assert bare.pchlb(f"resolve {path}").stdout == saved
        path.write_text(saved[:saved.rindex("- address: \"[")], encoding, newline="\r\n")
        assert "'# end' is gone" in bare.pchlb(f"resolve {path}", check=False).stderr


ERRORS = [
    ("    mode: ipip", "    mod: ipip", 6, "'mod' is unknown here; did you mean 'mode'?"),
    ("flows: stateless", "mode: dsr", 7, "'mode' is repeated from line 6"),
    ("    flows", "\tflows", 7, "tab; use spaces"),
    ('"[2001:db8::1]:443/udp"', "[2001:db8::1]:443/udp", 13, "'[2001:db8::1]:443/udp' for a list"),
    ("- fd00::11", "- [fd00::11]:80", 16, "put it in quotes"),
    ("127.0.0.1:9344", "127.0.0.1", 3, "address with a port"),
    ("version: 1", "version: 2", 1, "cannot read version '2'"),
    ("version: 1", "# none", 2, "no version"),
    ("[eth0]", "[{name: eth0, hook: xpd}]", 2, "'xpd' is unknown; use auto"),
    ("[eth0]", "eth0 eth1", 2, "a list like [a, b]"),
    ("weight: 2", "weight: 2.5", 11, "'2.5' is not a whole number"),
    ("weight: 2", "weight: [2]", 11, "one value for 'weight'"),
    ("10.0.0.13", "10.0.0.11", 12, "repeated from line 10"),
    ("10.0.0.13", "10.0.0.313", 12, "'10.0.0.313' is not an IP address"),
    ("fd00::11", "10.0.0.11", 16, "mode dsr cannot reach"),
    ("    mode: dsr\n", "", 13, "no mode"),
    ("interval: 1s", "interval: soon", 8, "'soon' is not a time"),
    ("/healthz", '"/a\\r\\nX: y"', 8, r"'/a\x0d\x0aX: y'"),
    ("type: http", "type: tcp", 8, "no use for 'path'"),
    ("- 10.0.0.11", "- *nothing", 10, "'nothing' has no anchor"),
    ("- 10.0.0.11", "- &a [*a]", 10, "'a' has no anchor"),
    ("- 10.0.0.11", "- !include more.yaml", 10, "'!include'"),
    ("weight: 2", "slots: [1, 0-3]", 11, "slot 1 is also given"),
    ("backup: true}", "backup: true", 17, "cut short"),
    ("backup: true}\n", "backup: true}\n---\nversion: 1\n", 19, "second document"),
    ("backup: true}\n", "backup: true}\n  - {address: 198.18.0.1:80, mode: dsr, backends: []}\n",
     18, "repeated from line 5"),
    ("10.0.0.13", "10.0.0.13\0", 12, "NUL"),
    ("10.0.0.13", "10.0.0.13\x1b", 12, "U+001B; remove it"),
]


def test_errors_give_the_file_the_line_the_value_and_the_fix(lb, tmp_path):
    path, before = tmp_path / "pchlb.yaml", lb.json("status")
    for old, new, line, words in ERRORS:
        path.write_text(FILE.replace(old, new))
        done = lb.pchlb(f"apply {path}", check=False)
        assert done.returncode == 1, new
        assert done.stderr.startswith(f"pchlb: {path}:{line}: ") and words in done.stderr, new
    assert lb.json("status") == before


def test_limits_on_size_nesting_and_aliases(bare, tmp_path):
    laughs = "x-0: &a0 [x]\n" + "".join(
        f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 20))
    heavy = json.dumps({"version": 1, "services": [
        {"address": f"198.18.0.1:{port}", "mode": "dsr",
         "backends": [{"address": "10.0.0.1", "slots": [4_000_000]}]} for port in range(1, 9999)]})
    for text, words in ((laughs, "16000000 values"), ("[" * 1_000_000, "32 levels"),
                        ("a: " + "b" * 5000, "4096 bytes"), (heavy, "4194304 slots")):
        assert f"limit of {words}" in bare.pchlb("resolve -", input=text, check=False).stderr
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(1 << 40)
    for path in (file.name, "/dev/zero"):
        assert "limit of 128 MiB" in bare.pchlb(f"resolve {path}", check=False).stderr


def test_text_stays_text(bare):
    config = yaml.safe_load(FILE)
    for value in ('"}: [#\n\\', "no", "1e3", "null", "10:20", "größe", "- a", "a:"):
        config["services"][0]["check"]["expect"] = value
        bare.pchlb("apply -", input=json.dumps(config))
        assert yaml.safe_load(bare.pchlb("save").stdout)["services"][0]["check"]["expect"] == value


def test_any_bytes_of_a_check_read_back_from_json(bare):
    config = yaml.safe_load(FILE)
    for value in (b"\x7f", b"\0", b"\xff", "\x85".encode(), "a \u2028 b".encode(), b"\x1b"):
        config["services"][0]["check"]["expect"] = value
        clean = bare.pchlb("resolve -", input=yaml.safe_dump(config)).stdout
        as_json = bare.pchlb("resolve - --json", input=clean).stdout
        assert bare.pchlb("resolve -", input=as_json).stdout == clean, value


def test_apply_says_when_it_ends_a_drain(lb):
    lb.add_service("198.18.0.1:80", "--mode dsr", ["10.0.0.11"])
    saved = lb.pchlb("save").stdout
    lb.pchlb("backend drain 198.18.0.1:80 10.0.0.11")
    assert "set to drain by a command" in lb.pchlb("apply -", input=saved).stderr
