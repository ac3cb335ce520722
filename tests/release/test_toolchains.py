# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Building for another processor, and with a newer C library than this machine's."""
import os
import subprocess

import pytest

from rig.netns import BUILD, ROOT

pytestmark = pytest.mark.slow

# Since C23 and glibc 2.43, these return a pointer to const if they search in one.
KEEPING_CONST = """
#include <stdlib.h>
#include <string.h>
#define LIKE(from, type, call) \\
    _Generic(1 ? (from) : (void *)1, const void *: (const type *)(call), default: (call))
#undef bsearch
#define bsearch(key, from, ...) LIKE(from, void, bsearch(key, from, __VA_ARGS__))
""" + "".join(
    f"#undef {name}\n#define {name}(from, ...) LIKE(from, {kind}, {name}(from, __VA_ARGS__))\n"
    for name, kind in {"memchr": "void", "strchr": "char", "strpbrk": "char", "strrchr": "char",
                       "strstr": "char"}.items())


def run(*command, **options):
    done = subprocess.run(command, cwd=ROOT, text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_searches_that_keep_const(tmp_path):
    (tmp_path / "const.h").write_text(KEEPING_CONST)
    files = run("grep", "-rlE", "--include=*.c", "bsearch|memchr|strr?chr|strpbrk|strstr",
                "user", "tests").split()
    run("gcc", "-fsyntax-only", "-Werror", "-std=gnu11", "-D_GNU_SOURCE", '-DVERSION=""',
        "-Iinclude", "-Iuser", "-isystem", BUILD, "-include", tmp_path / "const.h", *files)


def test_cross_building_for_arm64(tmp_path):
    owner = ROOT.stat()
    run("scripts/fetch-arm64", "build/arm64", user=owner.st_uid, group=owner.st_gid)
    root = ROOT / "build/arm64/root"
    libraries = [root / "usr/lib/aarch64-linux-gnu", root / "lib/aarch64-linux-gnu"]
    tests = [tmp_path / path.relative_to(ROOT).with_suffix("")
             for path in (ROOT / "tests/unit").glob("test_*.c")]
    # These flags stand in for installing the libraries, which would need a foreign architecture.
    # With -O2, the vectoriser of this GCC 12 crashes on a test.
    run("make", "install", *tests, "CC=aarch64-linux-gnu-gcc", "WERROR=1", f"BUILD={tmp_path}",
        "BPF_BUILD=build", f"DESTDIR={tmp_path}/staged", "CFLAGS=-O1",
        f"CPPFLAGS=-idirafter {root}/usr/include -idirafter {root}/usr/include/aarch64-linux-gnu",
        f"LDFLAGS=--sysroot={root} " + " ".join(f"-L{each} -Wl,-rpath-link,{each}"
                                                for each in libraries),
        env=os.environ | {"PKG_CONFIG_LIBDIR": str(libraries[0] / "pkgconfig")})

    def emulate(*command):
        return run("qemu-aarch64", "-L", root, *command)

    prefix = tmp_path / "staged/usr/local"
    assert emulate(prefix / "bin/pchlb", "--version") == run(BUILD / "pchlb", "--version")
    assert "pchlb agent detach" in (prefix / "share/man/man8/pchlb.8").read_text()
    for test in tests:
        assert "[       OK ]" in emulate(test)
