# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Changes a list of the kernel's while the command is half way through reading it."""
import os
import pathlib
import re
import signal
import subprocess
import tempfile

from .netns import PCHLB, eventually

# strace knows these names only if the kernel has the module netlink_diag.
DUMPS = {"RTM_GETRULE": 34, "RTM_GETQDISC": 38, "RTM_GETTFILTER": 46}
ENV = os.environ | {"LSAN_OPTIONS": "detect_leaks=0"}


def output_despite(host, command, dump, change):
    """Stops the command at its first request of type dump, calls change(), and lets it go on.

    The kernel writes the first part of its answer as it takes the request.
    """
    # A virtual machine can write nowhere else.
    with tempfile.TemporaryDirectory(dir="/run") as folder:
        rehearsal, log = pathlib.Path(folder, "rehearsal"), pathlib.Path(folder, "log")
        trace, words = ["strace", "-Xraw", "-fe", "sendto", "-o"], [PCHLB, *command.split()]
        host.run([*trace, rehearsal, *words], check=False, env=ENV)
        calls = re.findall(r"(\d+) +sendto\((?:.*?nlmsg_type=(\w+))?", rehearsal.read_text())
        last = [int(word or "0", 0) for _, word in calls].index(DUMPS[dump])
        # strace counts the calls of each process by itself.
        number = sum(pid == calls[last][0] for pid, _ in calls[:last + 1])
        process = host.start([*trace, log, "-e", f"inject=sendto:signal=STOP:when={number}",
                              *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                             env=ENV)
        eventually(lambda: log.exists() and "stopped by SIGSTOP" in log.read_text())
        try:
            change()
        finally:
            os.kill(int(re.search(r"(\d+) +--- stopped", log.read_text())[1]), signal.SIGCONT)
        return process.communicate()[0]


def status_while_links_go(host):
    """Attaches to a link whose qdisc is not in the first part of the dump, which has about 200.

    Without the links that go, it would be. Linux 6.1 and 6.12 then skip it.
    """
    host.sysctl("ipv6/conf/default/disable_ipv6", 1)
    pairs = range(125)
    host.run("ip -batch -", input="".join(
        f"link add a{n} up group {7 + n // 50} type veth peer name b{n}\nlink set b{n} up\n"
        for n in pairs))
    host.attach(f"a{pairs[-1]} --hook tc")
    return output_despite(host, "status", "RTM_GETQDISC", lambda: host.run("ip link del group 7"))
