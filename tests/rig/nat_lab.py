# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The lab for the NAT modes: the backends route their replies through the balancer."""
from .family import FAMILIES
from .lab import BALANCER, Lab
from .queries import CLIENTS


class NatLab(Lab):
    """No server runs until listen() starts one."""

    def __init__(self, stack, hook, family, mode, backends=3, limits=""):
        super().__init__(stack, backends=0)
        self.family, self.mode = family, mode
        for _ in range(backends):
            self.add_backend(prepare=False).ip(
                *(f"route replace default via {each.lan(BALANCER)}" for each in FAMILIES))
        self.router.ip(f"route add {CLIENTS[family.version]} via {family.client()}")
        self.attach(hook, options=limits)

    def listen(self, *numbers, port=80):
        for n in numbers:
            self.servers.serve(self.backends.get(n, self.lb), self.family, self.family.lan(n), port,
                               str(n))

    def publish(self, port=80, proto="tcp", backends=None, options=""):
        self.lb.add_service(self.family.service(port, proto), f"--mode {self.mode} {options}",
                            list(map(self.family.lan, backends or self.backends)))

    def refusing(self):
        return {backend["address"] for service in self.lb.json("status")["services"]
                for backend in service["backends"] if backend["refusing"]}
