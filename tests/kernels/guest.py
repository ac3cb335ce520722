# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Runs scenarios inside a virtual machine: guest.py RESULTS SUBJECT[.SCENARIO]..."""
import contextlib
import importlib
import json
import sys
import time
import traceback

from scenarios import SCENARIOS


def chosen(word):
    subject, _, name = word.partition(".")
    module = importlib.import_module(f"scenarios.{subject}")
    found = [function for function in SCENARIOS
             if function.__module__ == module.__name__ and name in ("", function.__name__)]
    assert found, f"{word} names no scenario"
    return found


def main(path, *words):
    failures = {}
    for function in [function for word in words for function in chosen(word)]:
        print(f"{time.monotonic():.0f} s: {function.__name__}", flush=True)
        try:
            with contextlib.ExitStack() as stack:
                function(stack)
        except Exception:
            failures[function.__name__] = traceback.format_exc()
    with open(path, "w") as file:
        json.dump(failures, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
