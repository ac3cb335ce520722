# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Values as people type them read like the clean ones, and a mistake is told by its cause."""
import json
import re

from rig.netns import PCHLB

FILE = """\
version: 1
interfaces: [eth0]
metrics: 0.0.0.0:9344
max-flows: 3000000
x-pool: &pool [10.0.0.11, 10.0.0.12]
services:
  - address: 198.18.0.1:80/tcp
    mode: dsr
    tcp-idle: 90s
    persistence: 20m
    persistence-prefix: {ipv4: 24, ipv6: 64}
    remember: 0
    check: {type: tcp, port: 443}

    backends: [10.0.0.11, 10.0.0.12, {address: 10.0.0.13, weight: 2, shed: 10, state: drain}]
  - address: "[2001:db8::1]:8080/udp"
    mode: fullnat
    backends: ["[fd00::11]:53"]
  - {address: 198.18.0.2:any, mode: ipip, flows: on-change, backends: ["fd00::12"]}
"""
FORMS = {
    "[eth0]": ["eth0", "{name: eth0}"],
    "0.0.0.0:9344": [":9344", '"*:9344"'],
    "3000000": ["3_000_000"],
    ":80/tcp": [":http", ":HTTP/TCP", "/32:80", ":80/32", "/32:www/tcp"],
    "dsr": ["DR", "direct_routing", '" dsr "'],
    "ipip": ["TUN"],
    "fullnat": ["FNAT", "full-nat"],
    "on-change": ["on_change", "OnChange"],
    "90s": ["1m30s", "1m 30s", "1.5min", "90 seconds", "1 minute 30 sec", "90"],
    "20m": ["20min", "0h20m", "1200"],
    "{ipv4: 24, ipv6: 64}": ["ipv4=24, ipv6=64", "{ipv6: /64, ipv4: 24.0}"],
    "remember: 0": ["remember: off"],
    "port: 443": ["port: https"],
    "\n\n": ["\n\t\n", "\n  \t \n", "\n\t# a comment\n"],
    "[10.0.0.11, 10.0.0.12, ": ["[*pool, ", "[10.0.0.11/32, 10.0.0.12:80, ",
                                '[" 10.0.0.11 ", 10.0.0.12:http, '],
    "weight: 2": ["weight: 2.0", "weight: +2"],
    "shed: 10": ["shed: 10%", "shed: 10 %"],
    "drain": ["draining"],
    "]:8080": ["]:http-alt", "/128]:8080"],
    '["[fd00::11]:53"]': ['"[fd00::11]:domain"'],
    ":any": [":*"],
    "fd00::12": ["fd00::12/128", "[fd00::12]"],
}
MISTAKES = [
    ("90s", "500ms", 9, "'500ms' is too short; give a time from 1s to 30d"),
    ("90s", "31 days", 9, "too long"),
    ("90s", "1m30", 9, "'1m30' is not a time"),
    ("90s", "1s1m", 9, "'1s1m' is not a time"),
    ("weight: 2", "weight: 2.000", 15, "no point or comma"),
    ("weight: 2", "weight: 2%", 15, "not a whole number"),
    ("weight: 2", "weight:2", 15, "needs a space after its colon"),
    ("weight: 2", "wieght: 2", 15, "did you mean 'weight'?"),
    ("3000000", "18446744073709551617", 4, "not a whole number"),
    (":80/tcp", "/32", 7, "it has no port"),
    (":80/tcp", "/24:80", 7, "has host bits set"),
    (":80/tcp", ":htpp", 7, "did you mean 'http'?"),
    (":80/tcp", ":80/tpc", 7, "did you mean 'tcp'?"),
    ("10.0.0.13", "10.0.0.13/24", 15, "has a prefix length"),
    ("10.0.0.13", "10.0.0.13:81", 15, "cannot change ports"),
    ("10.0.0.13", "10.0.0.11:80", 15, "is repeated"),
    ('"fd00::12"', '"fd00::12/32"', 19, "has a prefix length"),
    ("[eth0]", "eth0, eth1", 2, "write a list like"),
    ("version", "verison", 1, "did you mean 'version'?"),
    ("persistence-prefix", "persistence_prefix", 11, "did you mean 'persistence-prefix'?"),
    ("tcp-idle", "colour", 9, "use address, backends"),
    ("mode: dsr", "mode: drs", 8, "did you mean 'dsr'?"),
    ("mode: dsr", "mode: dsr\u00a0", 8, "line 8 has a no-break space"),
    ("mode: dsr", "mode:\u00a0dsr", 9, "line 8 has a no-break space"),
    ("mode: dsr", "mode: \uff44sr", 8, "line 8 has a full-width character"),
    ("version", "```yaml\nversion", 1, "Markdown's fence"),
    ("version", "// ours\nversion", 2, "line 1 has '//'"),
    ('"fd00::12"', "\u201cfd00::12\u201d", 19, "line 19 has a curly quote"),
]


def test_forms_in_a_file(bare):
    clean = bare.pchlb("resolve -", input=FILE).stdout
    for old, forms in FORMS.items():
        assert old in FILE
        for form in forms:
            done = bare.pchlb("resolve -", input=FILE.replace(old, form))
            assert (done.stdout, done.stderr) == (clean, ""), form


def test_mistakes_in_a_file(bare):
    for old, new, line, words in MISTAKES:
        done = bare.pchlb("resolve -", input=FILE.replace(old, new), check=False)
        assert done.returncode == 1 and done.stderr.startswith(f"pchlb: stdin:{line}: "), new
        assert words in done.stderr, new


def test_names_of_ports_need_no_list_of_services(bare):
    done = bare.run(["unshare", "--mount", "sh", "-c",
                     f"mount --bind /dev/null /etc/services; {PCHLB} resolve -"],
                    input=FILE.replace(":80/tcp", ":http"))
    assert "198.18.0.1:80/tcp" in done.stdout


def test_the_command_line(lb):
    lb.pchlb("service add 198.18.0.1/32:http --mode DR --tcp-idle 1m30s")
    lb.pchlb("backend add 198.18.0.1:80 10.0.0.11/32 10.0.0.12:80 --weight 2.0 --shed 10%")
    lb.pchlb("backend del 198.18.0.1:http 10.0.0.11:http")
    assert lb.json("save")["services"] == [{
        "address": "198.18.0.1:80/tcp", "mode": "dsr", "tcp-idle": "90s",
        "backends": [{"address": "10.0.0.12", "weight": 2, "shed": 10, "slots": ["2-3"]}]}]
    for command, words in (
            ("stauts", "mean 'status'?"), ("backends add", "mean 'backend'?"),
            ("backend delete", "mean 'backend del'?"), ("status -json", "mean '--json'?"),
            ("apply x --dryrun", "mean '--dry-run'?"), ("attach eth0 --hook xpd", "mean 'xdp'?"),
            ("trace --drop no-servce", "mean 'no-service'?"), ("save \u2013json", "has a dash")):
        done = lb.pchlb(command, check=False)
        assert done.returncode == 2 and words in done.stderr, command
    assert "mean" not in lb.pchlb("frobnicate", check=False).stderr


def test_one_server_under_two_names_gets_a_warning(lb):
    done = lb.pchlb("resolve -", input=FILE.replace('"[fd00::11]:53"',
                                                    '"[fd00::11]:8080", "fd00::11"'))
    assert "the same server" in done.stderr and done.stdout.count("fd00::11") == 2
    lb.add_service("198.18.0.1:80", "--mode nat", ["10.0.0.11"])
    assert lb.pchlb("backend add 198.18.0.1:80 10.0.0.11:81").stderr == ""
    assert "the same server" in lb.pchlb("backend add 198.18.0.1:80 10.0.0.11:80").stderr


def test_following_the_advice_on_a_limit_is_enough(bare):
    file = {"version": 1, "interfaces": ["eth0"], "services": [{
        "address": "198.18.0.1:80", "mode": "dsr",
        "backends": [{"address": f"10.0.0.{n}", "weight": 50_000} for n in (11, 12, 13)]}]}

    def advice(**more):
        return bare.pchlb("apply -", input=json.dumps(file | more), check=False).stderr

    assert "'max-slots: 150000' in the file" in advice()
    bare.pchlb("attach eth0")
    assert "'pchlb upgrade --max-slots 150000'" in advice()
    raised = {"max-slots": 200_000}
    bare.pchlb(re.search(r"'pchlb (upgrade .*)'", advice(**raised))[1])
    assert advice(**raised) == ""


def test_no_file_holds_more_services_than_a_balancer_can(bare):
    addresses = [f"198.18.0.{1 + n // 60_000}:{1 + n % 60_000}" for n in range(100_001)]
    file = json.dumps({"version": 1, "services": [
        {"address": address, "mode": "dsr", "backends": []} for address in addresses]})
    rules = "".join(f"-A -t {address} -s mh\n" for address in addresses)
    for command, text in (("resolve -", file), ("import -", rules)):
        done = bare.pchlb(command, input=text, check=False)
        assert (done.returncode, done.stdout) == (1, "") and "limit of 100000" in done.stderr
