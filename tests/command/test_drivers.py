# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What pchlb learns from a driver. tests/unit/test_driver.c covers those that cannot run here."""
import subprocess

import pytest

from rig.family import V4
from rig.netns import PCHLB
from rig.wire import frame, ip, transport

SERVICE = V4.service()
SYN = frame(ip(V4) / transport("tcp"))


def doctor_while(wire, data):
    """The findings of a doctor that watched while the frame kept arriving."""
    doctor = wire.host.start(f"{PCHLB} doctor", stdout=subprocess.PIPE, text=True)
    while doctor.poll() is None:
        wire.send(data)
    return doctor.stdout.read()


def test_doctor_names_the_error_counters_that_rise(bare_wire):
    wire = bare_wire
    wire.host.pchlb("attach eth0 --hook xdp")
    wire.host.add_service(SERVICE, "--mode dsr", [V4.lan(11)])
    wire.peer.run("ethtool -K w0 gro off")
    said = doctor_while(wire, SYN)
    assert "problem: the driver of eth0 loses frames in XDP" in said
    assert "rx_queue_0_xdp_tx_errors rose by" in said and "rx_queue_0_xdp_packets" not in said

    wire.peer.run("ethtool -K w0 gro on")
    assert "loses frames" not in doctor_while(wire, SYN)


def test_a_drop_that_pchlb_chose_is_no_error_of_the_driver(bare_wire):
    bare_wire.host.pchlb("attach eth0 --hook xdp")
    bare_wire.host.add_service(SERVICE, "--mode dsr", [V4.lan(11)])
    said = doctor_while(bare_wire, frame(ip(V4) / transport("tcp", dport=81)))
    assert "no-service" in said and "loses frames" not in said


@pytest.mark.parametrize("gro", ["on", "off"])
def test_a_port_that_takes_no_redirect_is_reached_through_tc(bare_wire, gro):
    """A veth is a target only while its peer has GRO on, and its XDP features say so."""
    wire = bare_wire
    wire.peer.run(f"ethtool -K w1 gro {gro}")
    wire.host.pchlb("attach eth0 eth1 --hook xdp")
    wire.host.add_service(SERVICE, "--mode dsr", [V4.far(11)])
    assert len(wire.send(*[SYN] * 20).far) == 20
    punted = wire.host.counters().get("assisted", 0)
    assert punted == 20 if gro == "off" else punted < 5


def test_doctor_notices_that_a_port_has_stopped_taking_redirects(bare_wire):
    host = bare_wire.host
    host.pchlb("attach eth0 eth1 --hook xdp")
    bare_wire.peer.run("ethtool -K w1 gro off")
    assert "redirects packets to eth1, whose driver can no longer send them all\n" \
           "  fix: pchlb attach eth1\n" in host.pchlb("doctor", check=False).stdout
    host.pchlb("attach eth1")
    assert "redirects" not in host.pchlb("doctor", check=False).stdout
