# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Network namespaces that have no name, and so vanish with the test process."""
import contextlib
import ctypes
import json
import os
import pathlib
import socket
import subprocess
import time

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("BUILD", "build")
PCHLB = str(BUILD / "pchlb")
OBJECT = str(BUILD / "pchlb.bpf.o")
SANITIZED = ROOT / "build/sanitized"
# Multiplies the length of the fuzzing, the mutated frames and the soak. See conftest.py too.
EFFORT = int(os.environ.get("PCHLB_EFFORT", 1))
# Emulated machines are slow.
PATIENCE = float(os.environ.get("PCHLB_PATIENCE", 10))

CLONE_NEWNET = 0x40000000
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def eventually(condition, timeout=None):
    """Polls until condition() is true, and returns what it gave."""
    deadline = time.monotonic() + (timeout or PATIENCE)
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


@contextlib.contextmanager
def coming_back():
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    try:
        yield
    finally:
        checked(libc.setns(home, CLONE_NEWNET))
        os.close(home)


def words(command):
    return command.split() if isinstance(command, str) else [str(word) for word in command]


class Host:
    def __init__(self, stack):
        self.stack = stack
        with coming_back():
            checked(libc.unshare(CLONE_NEWNET))
            self.fd = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        stack.callback(os.close, self.fd)
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        # A new namespace copies these from the machine.
        for scope in ("all", "default", "lo"):
            self.sysctl(f"ipv4/conf/{scope}/forwarding", 0)
            self.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            self.sysctl(f"ipv6/conf/{scope}/accept_dad", 0)
            self.sysctl(f"ipv6/conf/{scope}/disable_ipv6", 0)
        self.sysctl("ipv6/conf/default/router_solicitations", 0)
        self.ip("link set lo up")

    @contextlib.contextmanager
    def entered(self):
        with coming_back():
            checked(libc.setns(self.fd, CLONE_NEWNET))
            yield

    def run(self, command, check=True, **options):
        with self.entered():
            done = subprocess.run(words(command), capture_output=True, text=True,
                                  timeout=12 * PATIENCE, **options)
        assert not check or done.returncode == 0, f"{done.stderr}{done.stdout} from {command}"
        return done

    def start(self, command, **options):
        """Starts a process that ends with the test."""
        with self.entered():
            process = subprocess.Popen(words(command), **options)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def ip(self, *commands):
        # Without nodad an IPv6 address is unusable for a moment, even where detection is off.
        commands = [f"{command} nodad" if command.startswith("addr add") and ":" in command
                    else command for command in commands]
        return self.run("ip -batch -", input="\n".join(commands) + "\n").stdout

    def sysctl(self, name, value=None):
        with self.entered():
            path = pathlib.Path("/proc/sys/net", name)
            return path.read_text().strip() if value is None else path.write_text(str(value))

    def socket(self, *args):
        with self.entered():
            return self.stack.enter_context(socket.socket(*args))

    def link(self, name):
        return json.loads(self.run(f"ip -j -d link show {name}").stdout)[0]

    def snmp(self):
        lines = self.run("nstat -asz").stdout.splitlines()[1:]
        return {line.split()[0]: int(line.split()[1]) for line in lines}

    def pchlb(self, command, **options):
        return self.run([PCHLB, *words(command)], **options)

    def json(self, command, **options):
        return json.loads(self.pchlb([*words(command), "--json"], **options).stdout)

    def counters(self, command="stats"):
        """The drops and events that are not 0."""
        stats = self.json(command)
        return {name: n for name, n in (stats["drops"] | stats["events"]).items() if n}

    def drops(self, command="stats"):
        return {name: n for name, n in self.json(command)["drops"].items() if n}

    def add_service(self, service, options, backends):
        self.pchlb(f"service add {service} {options}")
        if backends:
            self.pchlb(["backend", "add", service, *backends])

    def flows(self, options=""):
        return self.json(f"flows {options}")["flows"]

    def which(self, service, clients):
        text = self.pchlb(["which", service, "-"], input="\n".join(clients)).stdout
        return [line.split()[1] for line in text.splitlines()]
