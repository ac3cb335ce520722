# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Importing the rules and the listings of IPVS."""
import subprocess

import pytest
import yaml

from rig.netns import PCHLB

RULES = """\
-A -t 198.18.0.1:80 -s mh -b mh-fallback,mh-port
-a -t 198.18.0.1:80 -r 10.0.0.11:80 -g -w 1
-a -t 198.18.0.1:80 -r 10.0.0.12:80 -g -w 0
-A -t 198.18.0.1:443 -s sh
-a -t 198.18.0.1:443 -r 10.0.0.11:8443 -m -w 3
-a -t 198.18.0.1:443 -r 10.0.0.12:443 -m -w 1
-A -u 198.18.0.1:53 -s sh -b sh-port
-a -u 198.18.0.1:53 -r 10.0.0.11:53 -i -w 1 --tun-type gue --tun-port 5555 --tun-nocsum
-A -t [2001:db8::1]:0 -s sh
-a -t [2001:db8::1]:0 -r [fd00::11]:0 -i -w 1 --tun-type ipip
-a -t [2001:db8::1]:0 -r 10.0.0.11:0 -i -w 2
"""


def run(command, text):
    return subprocess.run([PCHLB, command, "-"], input=text, capture_output=True, text=True)


def test_import():
    done = run("import", RULES)
    [notice] = done.stderr.splitlines()
    assert done.returncode == 0 and "firewall never sees" in notice and "'allow'" in notice
    assert yaml.safe_load(done.stdout) == yaml.safe_load("""
        version: 1
        services:
        - {address: "198.18.0.1:80/tcp", mode: dsr,
           backends: [address: 10.0.0.11, {address: 10.0.0.12, weight: 0}]}
        - {address: "198.18.0.1:443/tcp", mode: nat, hash: source,
           backends: [{address: "10.0.0.11:8443", weight: 3}, address: 10.0.0.12]}
        - {address: "198.18.0.1:53/udp", mode: gue, gue-port: 5555, udp-idle: 5m,
           backends: [address: 10.0.0.11]}
        - {address: "[2001:db8::1]:any/tcp", mode: ipip, hash: source,
           backends: [{address: 10.0.0.11, weight: 2}, address: "fd00::11"]}""")
    assert run("resolve", done.stdout).returncode == 0


@pytest.mark.parametrize("scheduler", ["lc", "wlc", "sed", "nq", "wrr"])
def test_schedulers_that_count_and_upper_thresholds(scheduler):
    done = run("import", f"-A -t 198.18.0.1:80 -s {scheduler}\n"
               "-a -t 198.18.0.1:80 -r 10.0.0.11:80 -m -w 1 -x 100\n"
               "-a -t 198.18.0.1:80 -r 10.0.0.12:80 -m -w 1 -x 0\n")
    [service] = yaml.safe_load(done.stdout)["services"]
    assert service.get("balance") == (None if scheduler == "wrr" else "least-connections")
    assert [backend.get("max-connections") for backend in service["backends"]] == [100, None]
    assert run("resolve", done.stdout).returncode == 0


def test_nothing_is_dropped_silently():
    done = run("import", """\
-A -t 198.18.0.1:80 -s wlc -p 600 -M 255.255.255.0
-a -t 198.18.0.1:80 -r 10.0.0.11:80 -g -w 2000000 -x 100 -y 50
-a -t 198.18.0.1:80 -r 10.0.0.12:80 -m -w 1
-a -t 198.18.0.1:80 -r 10.0.0.13:80 -g -w 500000
-A -u 198.18.0.1:5060 -s sh -o --pe sip
-a -u 198.18.0.1:5060 -r 10.0.0.11:5060 -i --tun-type gre --tun-csum
-A -f 7 -s rr
-a -f 7 -r 10.0.0.14:0 -g -w 1
-A --sctp-service 198.18.0.1:9 -s rr
""")
    for line, words in ((2, "--l-threshold '50'"), (3, "10.0.0.12"), (5, "--ops"),
                        (5, "--pe 'sip'"), (6, "'gre'"), (6, "--tun-csum"), (7, "firewall-mark"),
                        (8, "10.0.0.14"), (9, "SCTP")):
        assert any(f"stdin:{line}:" in note and words in note for note in done.stderr.split("\n"))
    assert "scaled down" in done.stderr and "gets dsr" in done.stderr
    web = yaml.safe_load(done.stdout)["services"][0]
    assert (web["hash"], [b["weight"] for b in web["backends"]]) == ("source", [1000, 250])
    assert (web["persistence"], web["persistence-prefix"]["ipv4"]) == ("10m", 24)


def services(text):
    done = run("import", text)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def test_rules_as_people_type_them():
    assert services("""\
#!/bin/sh
ipvsadm -A -t 198.18.0.9:80
sudo /sbin/ipvsadm -C
ipvsadm --set 7200 0 0
ipvsadm -At 198.18.0.1:http -srr -p
ipvsadm -a -t "198.18.0.1:http" -r 10.0.0.11:http-alt -mw3
ipvsadm\u00a0-a --tcp-service=198.18.0.1:80 -r10.0.0.12 -m --weight=2
ipvsadm -Ln
""") == [{"address": "198.18.0.1:80/tcp", "mode": "nat", "hash": "source", "tcp-idle": "2h",
          "persistence": "6m", "backends": [{"address": "10.0.0.11:8080", "weight": 3},
                                            {"address": "10.0.0.12", "weight": 2}]}]


def test_listings_read_like_their_rules():
    wanted = services("""\
-A -t 198.18.0.1:80 -s sh -b sh-port
-a -t 198.18.0.1:80 -r 10.0.0.11:8080 -m -w 3
-A -u [2001:db8::1]:53 -s rr -p 360
-a -u [2001:db8::1]:53 -r [fd00::11]:53 -g -w 0
""")
    assert wanted == services("""\
[root@lb ~]# ipvsadm -Ln
IP Virtual Server version 1.2.1 (size=4096)
Prot LocalAddress:Port Scheduler Flags
  -> RemoteAddress:Port           Forward Weight ActiveConn InActConn
TCP  198.18.0.1:http sh (sh-port)
  -> 10.0.0.11:8080               Masq    3      7          9
UDP  [2001:db8::1]:53 rr persistent 360
  -> [fd00::11]:53                Route   0      0          0
FWM  7 IPv6 wlc
  -> [fd00::12]:0                 Route   1      0          0
""")
    assert [{"hash": "source"} | item for item in wanted] == services("""\
TCP  C6120001:0050 sh
  -> 0A00000B:1F90      Masq    3      0          0
UDP  [2001:0db8:0000:0000:0000:0000:0000:0001]:0035 rr persistent 75000 00000080
  -> [fd00:0000:0000:0000:0000:0000:0000:0011]:0035      Route   0      0          0
""")


def test_each_remark_is_made_once():
    notes = run("import", "".join(f"-A -t 198.18.0.1:{n} -s rr\n-a -t 198.18.0.1:{n} -r 10.0.0.1\n"
                                  for n in range(1, 124))
                + "-a -t 198.18.0.1:1 -r 10.0.0.2 -r 10.0.0.3").stderr.splitlines()
    assert len(notes) == 4
    assert "stdin:1: scheduler 'rr'" in notes[0] and "other lines" in notes[0]
    assert "stdin:247: --real-server is given twice, so '10.0.0.2' is left out" in notes[1]
    assert "stdin:247:" in notes[2] and "cut short" in notes[2]


def test_weights_that_ipvs_ignored_are_named():
    for scheduler, weight, named in (("rr", 3, True), ("rr", 2, False), ("rr", 0, False),
                                     ("wrr", 3, False)):
        done = run("import", f"-At 198.18.0.1:80 -s {scheduler}\n" + "".join(
            f"-at 198.18.0.1:80 -r 10.0.0.{n} -w {each}\n" for n, each in ((1, 2), (2, weight))))
        assert ("stdin:3: IPVS ignored" in done.stderr) == named


def test_weights_are_reduced_only_when_they_need_too_many_slots():
    for weights, reduced in (([100, 200], [100, 200]), ([12500] * 55, [1] * 55),
                             ([60000, 40000, 40000, 0], [3, 2, 2, 0]),
                             ([60000, 60000, 29999, 1], [1000, 1000, 500, 1])):
        done = run("import", "-A -t 198.18.0.1:80\n" + "".join(
            f"-a -t 198.18.0.1:80 -r 10.0.0.{n} -w {weight}\n"
            for n, weight in enumerate(weights, 1)))
        config = yaml.safe_load(done.stdout)
        assert [item.get("weight", 1) for item in config["services"][0]["backends"]] == reduced
        assert "max-slots" not in config and ("weights of" in done.stderr) == (weights != reduced)


def test_errors():
    for text, words in (
            ("", "no TCP or UDP service"),
            ("-A -t www:http -s rr", "stdin:1: 'www' is not an IP address"),
            ("iptables -L", "stdin:1: 'iptables' is not an option"),
            ("TCP 198.18.0.1:80 12 340 0 9000 0", "stdin:1: this listing has counters"),
            ("TCP 198.18.0.1:80 rr\n -> 10.0.0.1:80 Rou", "stdin:2: the real server has no weight"),
            ("--set 1 2", "stdin:1: --set needs three"),
            ("".join(f"-A -t 198.18.0.{n % 2}:{n // 2 + 1}\n" for n in range(100_001)),
             "stdin:100001: there are more services than the limit"),
            ("\n-a -t 198.18.0.1:80 -r 10.0.0.1:80", "stdin:2: service 198.18.0.1:80/tcp has no"),
            (RULES + RULES, "stdin:12: service 198.18.0.1:80/tcp is added twice"),
            (RULES[:-3], "stdin:11: --weight has no value")):
        done = run("import", text)
        assert (done.returncode, done.stdout) == (1, "") and words in done.stderr
