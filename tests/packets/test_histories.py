# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Seeded random histories of a small pool, against an oracle that knows nothing of pchlb's rules.

The oracle has only the promises. A flow that sends within each idle time keeps its backend unless
that dies. A new connection goes where the hash says, if there is room.
"""
import dataclasses
import random

import pytest

from rig.family import FAMILIES, HOOKS
from rig.clock import age_flows
from rig.pool import Pool, on_cpu
from rig.wire import BACKENDS

IDLE, STEPS = 1000, 90
# The real time that passes between two packets of a flow stays far below this.
MARGIN = 200


@dataclasses.dataclass
class Flow:
    backend: int
    seq: int
    silent: float = 0


class History:
    def __init__(self, wire, family, proto, seed, flooded, kind):
        self.rng, self.host, self.flooded = random.Random(seed), wire.host, flooded
        self.pool = Pool(wire, family, proto, f"--flows {kind} --{proto}-idle {IDLE}s")
        self.cpus = random.Random(seed)
        self.states, self.flows = {11: "up"}, {}
        self.kind, self.checked, self.drained = kind, 0, 0

    def hashed(self, ports):
        """What the hash alone gives. test_which.py checks the command against the kernel."""
        family = self.pool.family
        clients = [family.join(family.client(), port) for port in ports]
        numbers = {family.lan(n): n for n in BACKENDS}
        return [numbers[name] for name in self.host.which(self.pool.service, clients)]

    def change(self):
        rng, states = self.rng, self.states
        backend = rng.choice(BACKENDS)
        last = [n for n in states if states[n] == "up"] == [backend]
        # With the table full, the manual excuses a connection whose base backend was down.
        leaving = [] if last else ["drain"] * 2 + ([] if self.flooded else ["down", "del", "del"])
        verb = rng.choice(["up", "up", "set", *leaving])
        if backend not in states:
            verb = "add"
        options = f"--weight {rng.randint(1, 3)} --shed {rng.choice([0, 0, 0, 30, 100])}"
        self.pool.change(verb, [backend], options if verb in ("add", "set") else "")
        if verb != "set":
            states[backend] = "up" if verb == "add" else verb
        if verb == "del":
            del states[backend]
        if verb in ("down", "del"):
            self.flows = {port: flow for port, flow in self.flows.items()
                          if flow.backend != backend}

    def change_service(self):
        command = self.rng.choice(["compact", "compact", "seed", "switch", "upgrade"])
        if command == "upgrade":
            self.host.pchlb(f"upgrade --max-services {self.rng.randint(2, 9)}")
        elif command == "seed":
            self.host.pchlb(f"service set {self.pool.service} --seed {self.rng.getrandbits(8)}")
        elif command == "switch" and (self.pool.proto == "tcp" or not self.flooded):
            self.kind = "track" if self.kind == "on-change" else "on-change"
            self.host.pchlb(f"service set {self.pool.service} --flows {self.kind}")
        else:
            self.host.pchlb(f"service compact {self.pool.service}")

    def use(self, ports, flags="A"):
        on_cpu(self.cpus.getrandbits(8))
        # In a full table, the manual excuses a flow that track has seen only once.
        times = 2 if self.flooded and self.kind == "track" else 1
        ports = sorted([*ports] * times)
        got = self.pool.backends_of([self.pool.frame(port, flags, self.flows[port].seq)
                                     for port in ports])
        assert got == [self.flows[port].backend for port in ports]
        self.checked += len(ports)
        for port in ports:
            self.flows[port].silent = 0

    def open(self):
        """Ports are few, so new connections meet what old ones have left."""
        tcp = self.pool.proto == "tcp"
        ports = sorted(set(self.rng.sample(range(1000, 1600 if tcp else 60000), 30))
                       - set(self.flows))
        seq = self.rng.getrandbits(32) | 1
        on_cpu(self.cpus.getrandbits(8))
        got = self.pool.send("S", seq - 1, ports)
        if tcp and not self.flooded:
            assert got == self.hashed(ports)
        assert all(self.states.get(backend) in ("up", "drain") for backend in got)
        self.flows |= {port: Flow(backend, seq) for port, backend in zip(ports, got)}
        return ports

    def end(self, share):
        ports = self.rng.sample(sorted(self.flows), int(share * len(self.flows)))
        self.use(ports[::2], "FA")
        for port in ports:
            del self.flows[port]

    def wait(self):
        """Each flow sends as late as it may."""
        seconds = self.rng.choice([3, 100, 400, IDLE - MARGIN])
        self.use([port for port, flow in self.flows.items()
                  if flow.silent + seconds > IDLE - MARGIN])
        age_flows(self.host, seconds)
        for flow in self.flows.values():
            flow.silent += seconds

    def step(self):
        rng = self.rng
        opened = self.open()
        for _ in range(rng.choice([0, 0, 1, 1, 2])):
            self.change()
        if rng.random() < 0.15:
            self.change_service()
        self.use([port for port in opened if port in self.flows])
        self.end(rng.choice([0.1, 0.1, 0.1, 0.3, 1]))
        for _ in range(rng.choice([0, 1, 1, 3])):
            self.wait()
        self.drained += sum(self.states[flow.backend] == "drain" for flow in self.flows.values())


# With no room, track keeps no UDP flow.
@pytest.mark.parametrize("kind, seed", [*(("on-change", seed) for seed in range(12)),
                                        *(("track", seed) for seed in range(11))])
def test_no_flow_leaves_a_live_backend(bare_wire, kind, seed):
    flooded, proto = seed >= 8, "udp" if seed % 4 == 3 else "tcp"
    bare_wire.host.attach(f"eth0 --hook {HOOKS[seed % 3]} --max-services 1 --max-backends 16 "
                          f"--max-flows {32 if flooded else 8192}")
    history = History(bare_wire, FAMILIES[seed // 3 % 2], proto, seed, flooded, kind)
    # Some histories need longer to have enough flows on draining backends.
    for step in range(3 * STEPS):
        if step >= STEPS and history.drained > 100:
            break
        history.step()
    assert history.checked > 3000 and history.drained > 100
    assert bool(bare_wire.host.counters().get("postponed")) == flooded
