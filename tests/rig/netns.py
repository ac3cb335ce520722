# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Network namespaces that have no name, and so vanish with the test process."""
import contextlib
import ctypes
import errno
import fcntl
import json
import os
import pathlib
import re
import socket
import struct
import subprocess
import time

from . import kept

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("BUILD", "build")
PCHLB = str(BUILD / "pchlb")
OBJECT = str(BUILD / "pchlb.bpf.o")
SANITIZED = ROOT / "build/sanitized"
# Multiplies the length of the fuzzing, the mutated frames and the soak.
EFFORT = int(os.environ.get("PCHLB_EFFORT", 1))
# Emulated machines are slow.
PATIENCE = float(os.environ.get("PCHLB_PATIENCE", 10))

CLONE_NEWNET = 0x40000000
SIOCGIFFLAGS, SIOCSIFFLAGS, IFF_UP, IFF_RUNNING = 0x8913, 0x8914, 0x1, 0x40
SIOCETHTOOL, ETHTOOL_GLINK = 0x8946, 10
RTF_LOCAL = 0x80000000
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def eventually(condition, timeout=None):
    """Polls until condition() is true, and returns what it gave."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < (timeout or PATIENCE), "the condition never came true"
        # Short waits end promptly, and long ones leave the processor to other tests.
        time.sleep(min(0.001 + waited / 10, 0.05))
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


def is_running(sock, name):
    reply = fcntl.ioctl(sock, SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
    return struct.unpack_from("H", reply, 16)[0] & IFF_RUNNING


def has_carrier(sock, name):
    """The request also waits for any change of a link that the kernel has begun."""
    value = (ctypes.c_uint32 * 2)(ETHTOOL_GLINK, 0)
    try:
        fcntl.ioctl(sock, SIOCETHTOOL, struct.pack("16sP16x", name.encode(),
                                                   ctypes.addressof(value)))
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
    return value[1]


def is_settled():
    """Whether the links and the IPv6 addresses of the current namespace are ready for use."""
    def rows(name):
        return map(str.split, pathlib.Path("/proc/thread-self/net", name).read_text().splitlines())

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        names = {name for _, name in socket.if_nameindex()}
        running = {name for name in names if is_running(sock, name)}
        if {name for name in names if has_carrier(sock, name)} - running:
            return False
    addresses = {(row[0], row[-1]) for row in rows("if_inet6") if row[-1] in running}
    return addresses <= {(row[0], row[-1]) for row in rows("ipv6_route")
                         if int(row[8], 16) & RTF_LOCAL}


class Host:
    by_path = {}

    def __init__(self, stack):
        self.stack, self.peers = stack, set()
        with coming_back():
            checked(libc.unshare(CLONE_NEWNET))
            self.fd = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        stack.callback(os.close, self.fd)
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        Host.by_path[self.path] = self
        stack.callback(Host.by_path.pop, self.path)
        self.balancers = contextlib.ExitStack()  # see kept.py
        # A new namespace copies these from the machine.
        for scope in ("all", "default", "lo"):
            self.sysctl(f"ipv4/conf/{scope}/forwarding", 0)
            self.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            self.sysctl(f"ipv6/conf/{scope}/accept_dad", 0)
            self.sysctl(f"ipv6/conf/{scope}/disable_ipv6", 0)
        self.sysctl("ipv6/conf/default/router_solicitations", 0)
        with self.entered(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            fcntl.ioctl(sock, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        self.settle()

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
        """Runs the commands, and returns when their links and addresses are ready for use."""
        # Without nodad an IPv6 address is tentative for a moment, even where detection is off.
        commands = [f"{command} nodad" if command.startswith("addr add") and ":" in command
                    else command for command in commands]
        script = "\n".join(commands) + "\n"
        output = self.run("ip -batch -", input=script).stdout
        for path in re.findall(r" netns (\S+)", script):
            self.peers.add(Host.by_path[path])
            Host.by_path[path].peers.add(self)
        # A veth that comes up gives its carrier to the other end too.
        for host in (self, *self.peers) if "link " in script else (self,):
            host.settle()
        return output

    def settle(self):
        """Waits for the work that the kernel leaves to its work queues.

        A link that has just got its carrier drops what is sent on it, and a bridge does not yet
        forward to it. A new IPv6 address has no local route yet, and answers no solicitation.
        """
        with self.entered():
            eventually(is_settled)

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

    def attach(self, arguments):
        """Like "pchlb attach", but with programs that an earlier case has loaded, if any has."""
        kept.attach(self, arguments)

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
