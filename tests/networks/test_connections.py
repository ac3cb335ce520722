# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""No connection whose backend is alive breaks while the pool changes."""
import contextlib
import sys
import time

import pytest

from rig import flood
from rig.crowd import Crowd
from rig.family import FAMILIES, HOOKS, V4
from rig.lab import Lab
from rig.netns import eventually

TEN, MORE = range(11, 21), range(21, 31)


class Run:
    def __init__(self, stack, flows, hook, family, pool, limits=""):
        self.flows, self.hook, self.family = flows, hook, family
        self.lab = Lab(stack, backends=20)
        self.lb, self.service = self.lab.lb, family.service()
        self.lab.attach(hook, options=limits)
        for host in self.lab.backends.values():
            self.lab.start_agent(host)
        self.lb.add_service(self.service, f"--mode gue --flows {flows}", map(family.lan, pool))
        self.crowd = Crowd(self.lab, family)
        self.deaths, self.excused = [], set()

    def change(self, verb, backends, options=""):
        addresses = " ".join(map(self.family.lan, backends))
        self.lb.pchlb(f"backend {verb} {self.service} {addresses} {options}")
        self.crowd.live()

    @contextlib.contextmanager
    def dying(self, backend):
        start = time.monotonic()
        yield
        self.deaths.append((str(backend), start, time.monotonic()))

    def start_flood(self):
        self.lab.router.ip(f"route replace blackhole {flood.FORGED[self.family.version]}")
        return self.lab.router.start([sys.executable, flood.__file__, self.family.version, "lan",
                                      self.lb.link("eth0")["address"]])

    def switch(self):
        """To a balancer that has seen nothing but the saved file, under a flood."""
        old, self.lb = self.lb, self.lab.plug(3)
        self.lab.router.run("ethtool -K p3 gro on tx off")
        self.lb.pchlb("apply -", input=old.pchlb("save").stdout)
        self.start_flood()
        eventually(lambda: self.lb.json("stats")["services"][0]["packets"] > 2000)
        with self.crowd.lock:
            self.lab.route_to(3)
            old.pchlb("detach")
            if self.flows == "track":
                # The table is gone, so the flows that an earlier change moved are lost.
                hashed = self.lb.which(self.service, [c.client for c in self.crowd.open])
                self.excused = {c for c, backend in zip(self.crowd.open, hashed)
                                if backend != self.family.lan(c.backend)}
            if self.flows == "on-change":
                # The new node has the base, but no entry for the connections that opened since.
                answers = self.lb.json(["which", self.service,
                                        *(c.client for c in self.crowd.open)])["clients"]
                self.excused = {c for c, answer in zip(self.crowd.open, answers)
                                if c.opened > self.crowd.filled
                                and answer["open_backend"] != self.family.lan(c.backend)}
            if self.flows != "second-chance":
                self.crowd.use_all()

    def finish(self):
        self.crowd.stop()
        self.crowd.use_all()
        assert len(self.crowd.open) + len(self.crowd.broken) > 1020
        broken = [c for c in self.crowd.broken if c not in self.excused and not any(
            c.backend == backend and c.opened < end for backend, _, end in self.deaths)]
        failed = [(first, last) for first, last in self.crowd.failed
                  if not any(first < end and start < last for _, start, end in self.deaths)]
        return len(broken), len(failed)


def grow(run):
    run.change("add", MORE)
    yield
    run.crowd.live()


def drain(run):
    run.change("drain", MORE)
    yield
    run.crowd.live()


def grow_and_drain_back(run):
    yield from grow(run)
    run.change("drain", MORE)


def restart(run):
    for backend in TEN:
        with run.dying(backend):
            run.change("down", [backend])
            run.lab.servers.crash(str(backend))
        if backend == TEN[4]:
            yield
        run.change("up", [backend])


def flap(run):
    for round in range(4):
        # A tracked flow leaves a backend that is down; a second chance finds it even there.
        with run.dying(13) if run.flows != "second-chance" else contextlib.nullcontext():
            run.change("down", [13])
        if round == 1:
            yield
        run.change("up", [13])


def reweigh_and_shed(run):
    run.change("set", TEN[:3], "--weight 4")
    run.change("set", TEN[2:6], "--shed 40")
    yield
    run.change("set", TEN[:2], "--weight 0")
    run.change("set", TEN[3:5], "--shed 0")
    if run.flows != "second-chance":
        run.lb.pchlb(f"service compact {run.service}")
        run.crowd.live()


CHANGES = [grow, drain, grow_and_drain_back, restart, flap, reweigh_and_shed]


@pytest.mark.parametrize("switch", [False, True], ids=["one balancer", "switched under a flood"])
@pytest.mark.parametrize("changes", CHANGES)
@pytest.mark.parametrize("flows", ["track", "second-chance", "on-change"])
def test_no_connection_breaks(stack, flows, changes, switch):
    # Between them, the cases meet every hook in both families.
    turn = CHANGES.index(changes)
    run = Run(stack, flows, HOOKS[turn % 3], FAMILIES[(turn + switch) % 2],
              [*TEN, *MORE] if changes is drain else TEN)
    for _ in changes(run):
        if switch:
            run.switch()
    assert run.finish() == (0, 0)


@pytest.mark.parametrize("changes", [grow, grow_and_drain_back, reweigh_and_shed])
def test_on_change_breaks_none_while_a_flood_fills_a_small_table(stack, changes):
    turn = CHANGES.index(changes)
    run = Run(stack, "on-change", HOOKS[turn % 3], FAMILIES[turn % 2], TEN, "--max-flows 256")
    run.start_flood()
    for _ in changes(run):
        eventually(lambda: run.lb.counters().get("postponed", 0) > 1000)
    assert run.finish() == (0, 0)


@pytest.mark.parametrize("verb, pool", [("add", TEN), ("drain", [*TEN, *MORE])])
def test_stateless_breaks_the_share_that_it_predicts(stack, verb, pool):
    run = Run(stack, "stateless", "tc", V4, pool)
    addresses = " ".join(map(V4.lan, MORE))
    [change] = run.lb.json(f"backend {verb} {run.service} {addresses} --dry-run")["services"]
    first = run.crowd.open[:1000]
    run.change(verb, MORE)
    run.finish()
    broken = sum(connection in run.crowd.broken for connection in first) / len(first)
    assert broken == pytest.approx(change["moved_share"], abs=0.07) and broken > 0.4
