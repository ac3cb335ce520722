# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What pchlb doctor says of tables that were full or are nearly so. No packet comes as it looks."""
import datetime
import os
import re
import time

import pytest

from rig.clock import age_flows
from rig.family import V4, V6
from rig.pool import Pool
from rig.quic import long_header


def findings(host):
    """Those about room, by what each names."""
    found = host.json("doctor", check=False, env=os.environ | {"TZ": "UTC"})["findings"]
    return {re.search(r"the \w+ table|a change of \S+", each["message"])[0]: each for each in found
            if each["id"] in ("table-full", "table-load", "change-held")}


def check_time(finding, earliest, latest):
    """The bounds are Unix times. The message has whole seconds, and the datapath coarse ticks."""
    named = re.search(r"(\S+) UTC \(\w+ ago\)", finding["message"])[1]
    assert named in {f"{datetime.datetime.fromtimestamp(second, datetime.timezone.utc):%T}"
                     for second in range(int(earliest) - 2, int(latest) + 2)}


@pytest.mark.parametrize("hook, family", [("xdp", V6), ("tc", V4)], ids=str)
@pytest.mark.daily(1)
def test_each_table_that_was_full_is_named_with_the_time(bare_wire, hook, family):
    host = bare_wire.host
    host.attach(f"eth0 --hook {hook} --max-flows 16")
    sticky = Pool(bare_wire, family, "udp", "--persistence 1m", port=81)
    quic = Pool(bare_wire, family, "udp", "--quic", port=443)
    start = time.time()
    for n in range(40):
        quic.send(ports=[1000], payload=long_header(bytes([n] * 8)))
    for n in range(2, 22):
        sticky.send(ports=[1000, 1000], client=family.client(n))
    age_flows(host, 200)
    end, found = time.time(), findings(host)
    assert set(found) == {"the flow table", "the client table", "the QUIC table"}
    for finding in found.values():
        assert (finding["id"], finding["severity"]) == ("table-full", "problem")
        check_time(finding, start - 200, end - 200)
    age_flows(host, 200)
    assert [each["severity"] for each in findings(host).values()] == ["advice"] * 3
    age_flows(host, 3600)
    assert not findings(host)


@pytest.mark.daily(1)
def test_a_table_that_is_nearly_full(bare_wire, family):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 16")
    pool, queries = Pool(bare_wire, family), Pool(bare_wire, family, "udp")
    pool.establish(range(1000, 1008))
    # Flows of one packet give way, so they fill nothing.
    queries.send()
    assert not findings(host)
    pool.establish(range(1008, 1012))
    [finding] = findings(host).values()
    assert finding["severity"] == "advice"
    assert "the flow table is nearly full: 75% of its 16 entries" in finding["message"]


@pytest.mark.daily(1)
def test_a_change_that_is_held_back(bare_wire, family):
    host = bare_wire.host
    host.attach("eth0 --hook tc --max-flows 16")
    pool = Pool(bare_wire, family, "udp", "--flows on-change")
    Pool(bare_wire, family, "udp", "--flows on-change", port=81).replace()
    pool.replace()
    start = time.time()
    pool.send()
    end = time.time()
    for _ in range(2):
        age_flows(host, 40)
        assert set(pool.send()) == {11}
    found = findings(host)
    held = found.pop(f"a change of {pool.service}")
    assert set(found) == {"the flow table"} and held["severity"] == "problem"
    check_time(held, start - 80, end - 80)
    host.pchlb(held["fix"].removeprefix("pchlb "))
    assert not findings(host)
