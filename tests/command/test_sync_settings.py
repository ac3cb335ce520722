# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The keys sync and nat-source."""
import json

SYNC = {"peers": ["10.0.0.2", "10.0.0.3"], "port": 9000, "key-file": "/etc/a: b.key"}
FULLNAT = {"address": "198.18.0.1:80", "mode": "fullnat", "backends": ["10.0.0.11"]}


def file(sync=SYNC, **service):
    return json.dumps({"version": 1, "sync": sync, "services": [FULLNAT | service]})


def test_sync_is_kept_and_asks_for_a_nat_source(lb):
    def advice():
        return "--nat-source" in lb.pchlb("doctor", check=False).stdout

    assert "nat-source" in lb.pchlb("apply -", input=file()).stderr and advice()
    assert lb.json("save")["sync"] == SYNC
    assert lb.json("resolve -", input=lb.pchlb("save").stdout)["sync"] == SYNC
    assert "nat-source" not in lb.pchlb("service set 198.18.0.1:80 --nat-source 10.9.0.0/30").stderr
    assert not advice() and lb.json("save")["services"][0]["nat-source"] == "10.9.0.0/30"
    assert "nat-source" in lb.pchlb("service add 198.18.0.1:81 --mode fullnat").stderr
    lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [FULLNAT]}))
    assert "sync" not in lb.json("save") and not advice()


def test_bad_settings(bare):
    for text, complaint in (
            (file([]), "'peers' and 'key-file'"),
            (file({"key-file": "/k"}), "from 2 to 8"),
            (file(SYNC | {"peers": ["10.0.0.2"]}), "from 2 to 8"),
            (file(SYNC | {"peers": [f"10.0.0.{n}" for n in range(1, 10)]}), "from 2 to 8"),
            (file(SYNC | {"peers": ["10.0.0.2"] * 2}), "twice"),
            (file(SYNC | {"peers": ["10.0.0.2", "fd00::3"]}), "one family"),
            (file(SYNC | {"peers": ["fe80::2", "fe80::3"]}), "link-local"),
            (file(SYNC | {"key-file": "key"}), "full path"),
            (file(SYNC | {"port": 0}), "port"),
            (file(SYNC | {"key": "secret"}), "key-file"),
            (file(**{"nat-source": "fd00::/126"}), "no IPv4 prefix"),
            (file(**{"nat-source": "10.0.0.8/29"}), "holds backend"),
            (file(**{"nat-source": "198.18.0.0/30"}), "holds the VIP"),
            (file(mode="dsr", **{"nat-source": "10.9.0.0/30"}), "keeps the client's address")):
        done = bare.pchlb("resolve -", input=text, check=False)
        assert done.returncode == 1 and complaint in done.stderr, done.stderr
