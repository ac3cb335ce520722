# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""What runs inside a virtual machine, with a module for each subject. This is what they share."""
import json
import random

from rig.family import FAMILIES

DATA = random.Random(1).randbytes(200_000)
SCENARIOS = []


def scenario(function):
    SCENARIOS.append(function)
    return function


def services(lab, mode, outer=None, extra=()):
    """Both families on port 80, in one command, since commands are slow here."""
    lab.lb.pchlb("apply -", input=json.dumps({"version": 1, "services": [
        {"address": family.service(), "mode": mode, **dict(extra),
         "backends": [(outer or family).lan(n) for n in lab.backends]} for family in FAMILIES]}))


def transfer(lab):
    for family in FAMILIES:
        lab.connect(family).echo(DATA)
