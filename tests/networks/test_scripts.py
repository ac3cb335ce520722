# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Checks that are scripts, lists of checks, and what status says of a failing backend."""
import json
import os
import pathlib
import re
import signal
import tempfile
import time

import pytest

from rig.checks import QUICK, config, web
from rig.daemon import Daemon
from rig.family import V4
from rig.netns import PCHLB, eventually

METRICS = "127.0.0.1:9344"


@pytest.fixture
def folder(stack):
    """One that the user nobody can use."""
    path = pathlib.Path(stack.enter_context(
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
    path.chmod(0o777)
    return path


def script(folder, body):
    path = folder / "check"
    path.write_text(f"#!/bin/sh\ncd {folder}\n{body}\n")
    path.chmod(0o755)
    return str(path)


def written(path):
    return eventually(lambda: path.exists() and path.read_text())


def test_a_script_gets_its_backend_and_its_arguments_with_no_shell(lab, family, folder, tmp_path):
    path = script(folder, """printf '%s\\n' "$@" "$PCHLB_SERVICE" >"new-$PCHLB_ADDRESS"
        mv "new-$PCHLB_ADDRESS" "seen-$PCHLB_ADDRESS"
        if [ -e "sick-$PCHLB_ADDRESS" ]; then printf 'a replica\\033[0m\\nmore'; exit 3; fi""")
    words = ["a b; touch x", "$HOME `id`", "", "$(PCHLB_ADDRESS):$(PCHLB_PORT)", "$(OTHER)"]
    daemon = Daemon(lab.lb, tmp_path, config(family, {"type": "script", "command": [path, *words]}))
    assert written(folder / f"seen-{family.lan(11)}").splitlines() == [
        *words[:3], f"{family.lan(11)}:80", "$(OTHER)", family.service()]
    (folder / f"sick-{family.lan(12)}").touch()
    eventually(lambda: daemon.failing() == {family.lan(12)})
    assert "exits with status 3, and says 'a replica" in daemon.log() and "\033" not in daemon.log()
    assert daemon.backends()[family.lan(12)]["reason"] == "the script exits with status 3"
    (folder / f"sick-{family.lan(12)}").unlink()
    eventually(lambda: not daemon.failing())
    assert lab.lb.json("save")["services"][0]["check"]["command"] == [path, *words]


@pytest.mark.parametrize("prefix", [
    ["setpriv", "--groups", "4,5"],
    ["setpriv", "--reuid", "61234", "--regid", "61234", "--groups", "4,5", *(
        f"--{kind}-caps=+sys_admin,+net_admin,+dac_read_search,+setuid,+setgid"
        for kind in ("inh", "ambient"))]], ids=["root", "as-the-unit"])
def test_a_script_has_no_rights_and_inherits_nothing(lb, prefix, folder, tmp_path):
    path = script(folder, "{ cat /proc/self/status /proc/$$/environ; echo; ls /proc/self/fd; } "
                          ">new; mv new seen")
    daemon = Daemon(lb, tmp_path, config(V4, {"type": "script", "command": path}, [11]), prefix,
                    env={"SECRET": "x"})
    seen = written(folder / "seen")
    status = dict(re.findall(r"^(\w+):[ \t]*(.*?) *$", seen, re.M))
    assert set(status["Uid"].split() + status["Gid"].split()) == {"65534"} and not status["Groups"]
    assert {int(status[name], 16) for name in ("CapInh", "CapPrm", "CapEff", "CapAmb")} == {0}
    assert status["NoNewPrivs"] == "1" and "SECRET" not in seen
    assert seen.split()[-4:] == ["0", "1", "2", "3"] and "PATH=" in seen.split()[-5]
    held = re.search(r"CapPrm:\s*(\w+)", open(f"/proc/{daemon.process.pid}/status").read())[1]
    assert not int(held, 16) & (1 << 6 | 1 << 7), "the daemon can no longer change users"


def is_running(pid):
    return os.path.exists(f"/proc/{pid}")


@pytest.mark.parametrize("ending", ["timeout", "exit", "daemon"])
def test_a_scripts_children_end_with_it(lb, ending, folder, tmp_path):
    path = script(folder, f"""[ -e pids ] && exit 1
        (setsid sh -c 'trap "" TERM; sleep 100 & echo $$ $! >escaped; wait' &)
        sleep 100 &
        until [ -s escaped ]; do sleep 0.01; done
        echo $$ $! $(cat escaped) >pids
        {'exit 1' if ending == 'exit' else 'yes'}""")
    check = {"type": "script", "command": [path], "fall": 1,
             "timeout": "2s" if ending == "timeout" else "1m"}
    daemon = Daemon(lb, tmp_path, config(V4, check, [11]))
    pids = written(folder / "pids").split()
    assert len(pids) == 4
    if ending == "daemon":
        daemon.stop(signal.SIGKILL)
    eventually(lambda: not any(map(is_running, pids)))
    if ending == "timeout":
        eventually(lambda: "timed out" in daemon.log())


def test_only_the_daemons_own_file_can_name_a_script(lb, folder, tmp_path):
    check = {"type": "script", "command": [script(folder, 'echo >"ran-$1"'), "own"]}
    daemon = Daemon(lb, tmp_path, config(V4, check, [11], metrics=METRICS))
    written(folder / "ran-own")
    check["command"][1] = "other"
    file = config(V4, check, [11], metrics=METRICS)
    lb.pchlb("apply -", input=json.dumps({"version": 1} | file))
    eventually(lambda: "has been unchecked" in lb.pchlb("status").stdout)
    assert "own file does not have" in daemon.log() and not (folder / "ran-other").exists()
    assert re.search(r"^pchlb_backend_unchecked\S+ 1$", daemon.metrics(), re.M)
    assert "unchecked" in {item["id"] for item in lb.json("doctor", check=False)["findings"]}
    daemon.reload(file)
    written(folder / "ran-other")
    eventually(lambda: daemon.backends()[V4.lan(11)]["reason"] is None)


def test_a_script_that_cannot_run_fails_no_backend(lb, tmp_path):
    file = config(V4, {"type": "script", "command": ["/no/such/program"]}, [11])
    daemon = Daemon(lb, tmp_path, file)
    eventually(lambda: daemon.backends()[V4.lan(11)]["reason"])
    assert "cannot run '/no/such/program': No such file" in daemon.log() and not daemon.failing()
    daemon.stop()
    done = lb.run(f"setpriv --bounding-set -setuid {PCHLB} run {daemon.path}", check=False)
    assert done.returncode == 1 and "CAP_SETUID" in done.stderr


@pytest.mark.parametrize("check, message", [
    ("{type: script}", "needs a 'command'"),
    ("{type: script, command: [check.sh]}", "whole path"),
    ("{type: script, command: /bin/check -q}", "write a list like"),
    ("{type: script, command: [/bin/check, {a: b}]}", "a word of the command"),
    ("{type: script, command: [/bin/check, %s]}" % ("x" * 250), "longer than the limit"),
    ("{type: script, command: [/bin/check], via: vip}", "no use for 'via'"),
    ("{type: tcp, command: [/bin/check]}", "no use for 'command'"),
    ("[{type: agent, port: 1}, {type: agent, port: 2}]", "only one"),
    ("[{type: tcp}, http]", "expected a check"),
    ("[%s]" % ", ".join(["{type: tcp}"] * 9), "at most 8")], ids=range(10))
def test_bad_lists_and_commands_are_refused(bare, check, message):
    done = bare.pchlb("resolve -", check=False, input="version: 1\nservices: [{address: "
                      f"'198.18.0.1:80', mode: dsr, backends: [], check: {check}}}]\n")
    assert done.returncode == 1 and message in done.stderr


def test_all_checks_must_pass_and_the_strictest_failure_decides(lab, tmp_path):
    def state():
        backend = daemon.backends()[V4.lan(11)]
        return backend["reason"], backend["draining"]

    first, second = web(lab, 11, V4), web(lab, 11, V4, port=8081)
    file = config(V4, {}, [11], metrics=METRICS)
    checks = file["services"][0]["check"] = [
        QUICK | {"type": "http", "port": 8080},
        QUICK | {"type": "http", "port": 8081, "expect": "well", "on-failure": "down"}]
    daemon = Daemon(lab.lb, tmp_path, file)
    began = int(time.time())
    first.answer = (503, b"")
    eventually(lambda: state() == ("check 1 (http): status 503", True))
    since = daemon.backends()[V4.lan(11)]["since"]
    assert began <= since <= time.time()
    assert re.search(r"10.0.0.11 has been failing for \w+, and drains: check 1",
                     lab.lb.pchlb("status").stdout)
    gauges = re.compile(r"^pchlb_backend_(draining|down)\S+ 1$", re.M)
    assert gauges.findall(daemon.metrics()) == ["draining"]
    second.answer = (200, b"unhappy")
    eventually(lambda: not state()[1])
    assert gauges.findall(daemon.metrics()) == ["down"]

    daemon.stop()
    first.answer = (200, b"")
    daemon.start()
    eventually(lambda: state() == ("check 2 (http): the body lacks 'well'", False))
    assert daemon.backends()[V4.lan(11)]["since"] == since
    second.answer = (200, b"well")
    eventually(lambda: state() == (None, False))

    assert [check["port"] for check in lab.lb.json("save")["services"][0]["check"]] == [8080, 8081]
    checks[1]["path"] = "/other"
    daemon.write(file)
    assert "~ check 2: path / -> /other" in lab.lb.pchlb("reload").stdout


def test_reload_waits_and_tells_what_the_daemon_did(lb, tmp_path):
    assert "no daemon runs" in lb.pchlb("reload", check=False).stderr
    file = config(V4, {"type": "tcp", "interval": "1h"}, [11], metrics=METRICS)
    daemon = Daemon(lb, tmp_path, file)
    assert lb.pchlb("reload").stdout == "no change\n"
    file["services"][0]["backends"].append(V4.lan(12))
    daemon.write(file | {"interfaces": ["eth0", "eth1"]})
    said = lb.pchlb("reload").stdout
    assert f"+ backend {V4.lan(12)}" in said and "+ interface eth1" in said
    assert len(daemon.backends()) == 2

    daemon.write("version: 1\nservces: []\n")
    done = lb.pchlb("reload", check=False)
    assert done.returncode == 1 and ":2:" in done.stderr and "servces" in done.stderr
    assert "pchlb_last_reload_failed 1" in daemon.metrics() and len(daemon.backends()) == 2

    daemon.write(file | {"services": []})
    name = lb.run("ss -Hxl").stdout.split("@")[1].split()[0]
    asked = lb.run(["setpriv", "--reuid", "65534", "/usr/bin/python3", "-c", "import socket; "
                    f"s = socket.socket(socket.AF_UNIX); s.connect('\\x00{name}'); "
                    "print(s.recv(9))"], cwd="/")
    assert asked.stdout == "b''\n" and len(daemon.backends()) == 2
    assert [item["action"] for item in lb.json("reload")["services"]] == ["remove"]
