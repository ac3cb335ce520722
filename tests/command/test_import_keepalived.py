# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""Importing keepalived.conf."""
import json
import os
import re
import subprocess

import pytest
import yaml

from rig.docs import example, shell
from rig.netns import PCHLB, Host

SITE = """\
! The pair in the first rack
global_defs {
    lvs_timeouts tcp 600
}
vrrp_instance lan {
    authentication { auth_pass hidden }
}
virtual_server 198.18.0.1 443 {
    protocol TCP
    lb_algo wrr  # by weight
    lb_kind NAT
    delay_loop 6
    persistence_timeout 50
    persistence_granularity 255.255.255.0
    virtualhost www.example.com
    alpha
    quorum 4
    sorry_server 10.0.0.99 8443
    real_server 10.0.0.11 8443 {
        weight 3
        inhibit_on_failure
        SSL_GET {
            url {
                path "/up#1"
                status_code 200-204 301
                regex ready
            }
            connect_timeout 1.5
            nb_get_retry 3
        }
    }
}
virtual_server_group resolvers {
    198.18.0.2-3 53
}
virtual_server group resolvers {
    protocol UDP
    lvs_sched mh
    mh-port
    lvs_method TUN type gue port 6081
    real_server 10.0.0.12 5353 {
        DNS_CHECK {
            name example.com
            type AAAA
        }
    }
}
virtual_server 2001:db8::1 123 {
    protocol UDP
    lvs_sched sh
    lvs_method DR
    real_server fd00::11 123 {
        UDP_CHECK {
            payload e300 f
            connect_port 124
        }
    }
}
"""
IMPORTED = yaml.safe_load("""
- address: 198.18.0.1:443/tcp
  mode: nat
  hash: source
  tcp-idle: 10m
  min-backends: 2
  persistence: 50s
  persistence-prefix: {ipv4: 24, ipv6: 128}
  check: {type: https, interval: 6s, timeout: 1500ms, rise: 1, fall: 4, path: "/up#1",
          host: www.example.com, status: "200-204,301", expect: ready, verify: false,
          initial: down, on-failure: drain}
  backends: [{address: "10.0.0.11:8443", weight: 3}, {address: "10.0.0.99:8443", backup: true}]
- address: [198.18.0.2:53/udp, 198.18.0.3:53/udp]
  mode: gue
  gue-port: 6081
  udp-idle: 5m
  check: {type: dns, port: 5353, interval: 1m, timeout: 5s, rise: 1, fall: 4,
          query: example.com, query-type: aaaa, on-failure: down}
  backends: [address: 10.0.0.12]
- address: "[2001:db8::1]:123/udp"
  mode: dsr
  hash: source
  udp-idle: 5m
  check: {type: udp, port: 124, interval: 1m, timeout: 5s, rise: 1, fall: 2,
          send: !!binary 4wAP, require-reply: false, on-failure: down}
  backends: [address: "fd00::11"]
""")


@pytest.fixture
def convert(tmp_path):
    def convert(text, status=0):
        path = tmp_path / "keepalived.conf"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        done = subprocess.run([PCHLB, "import", path], capture_output=True, text=True, timeout=120)
        assert done.returncode == status and bool(done.stdout) == (not status), done.stderr
        done.services = None if status else yaml.safe_load(done.stdout)["services"]
        return done

    return convert


def backends(done):
    return [item["address"] for service in done.services for item in service["backends"]]


def serving(body, head="198.18.0.1 80"):
    return f"virtual_server {head} {{\nprotocol TCP\nlb_kind DR\n{body}\n}}\n"


def test_a_whole_site(convert):
    done = convert(SITE)
    assert done.services == IMPORTED
    assert "conf:5: 'vrrp_instance' stays with keepalived" in done.stderr
    assert done.stderr.count("firewall never sees") == 1 and "hidden" not in done.stderr
    assert "ignored from" not in done.stderr and "no equivalent here" not in done.stderr
    subprocess.run([PCHLB, "resolve", "-"], input=done.stdout, text=True, check=True,
                   capture_output=True)


def test_however_it_was_saved(convert):
    for text in (SITE.replace("\n", "\r\n"), SITE.replace("\n", "\r"), SITE.encode("utf-8-sig"),
                 SITE.replace(" ", "\u00a0"), SITE.replace("    ", "\u3000\t"), SITE.strip(),
                 SITE.replace(" {\n", "\n\n{ "), SITE.replace(" {", "{"),
                 re.sub(r"\n *}", " }", SITE), SITE.replace("by weight", "权重").encode("gbk")):
        assert convert(text).services == IMPORTED


def test_utf16_gets_the_command_that_mends_it(convert, tmp_path):
    (tmp_path / "site.conf").write_text(SITE, "utf-16")
    for text, name in ((SITE.encode("utf-16"), "keepalived.conf"),
                       ("include site.conf\n", "site.conf")):
        message = convert(text, status=1).stderr
        assert f"{name}:1: this is not UTF-8 text" in message
        subprocess.run(re.search("iconv .*", message)[0], shell=True, check=True)
        assert convert((tmp_path / f"{name}.utf8").read_bytes()).services == IMPORTED


def test_bytes_are_taken_as_they_are(convert, tmp_path):
    done = convert(serving("real_server 10.0.0.11 80 {\n\x1b[2Jgröße 1\nHTTP_GET {\n"
                           "virtualhost größe\nurl {\npath /größe\nregex größe\n}\n}\n}")
                   .encode("cp1252"))
    assert done.services[0]["check"]["expect"] == b"gr\xf6\xdfe"
    assert not {"host", "path"} & set(done.services[0]["check"])
    assert done.stderr.count(r"gr\xf6\xdfe") >= 3 and "\x1b" not in done.stderr
    printed = subprocess.check_output([PCHLB, "import", "--json", tmp_path / "keepalived.conf"])
    assert json.loads(printed)["services"][0]["check"]["expect"] == {"base64": "Z3L232U="}


def test_nothing_is_dropped_silently(convert, tmp_path):
    lines = [
        ("virtual_server 198.18.0.1 80 {", None), ("protocol TCP", None), ("lb_kind DR", None),
        ("lb_algo lblc", "'lblc'"), (f'quorum_up "touch {tmp_path}/ran"', "'quorum_up'"),
        ("real_server 10.0.0.11 80 {", None), ("weigth 3", "'weigth'"),
        ("weight heavy", "'heavy'"), (f'MISC_CHECK {{ misc_path "touch {tmp_path}/ran" }}', "MISC"),
        ("HTTP_GET { connect_port 81 retry 9", "from 'retry' on"),
        ("connect_ip 10.0.0.50", "'connect_ip'"), ("delay_before_retry 3", "'delay_before_retry'"),
        ("url { digest 00ff }", "'digest'"), ("url { path /b } }", None),
        ("TCP_CHECK { } }", None), ("real_server 10.0.0.12 80 { }", "differ in"),
        ("real_server 10.0.0.12 80 { }", "10.0.0.12 already"),
        ("real_server 10.0.0.13 80 { lvs_method NAT }", "10.0.0.13:80 differs"),
        ("real_server www 80 { } }", "'www' is left out"),
        ("real_server 10.0.0.14 80 { }", "'10.0.0.14' is left out"), ("}", "closes no block"),
        ("virtual_server fwmark 7 { }", "fwmark 7 is left out"),
        ("virtual_server 198.18.0.1 9 { protocol SCTP }", "'SCTP'"),
        ("virtual_server 198.18.0.1 80 { protocol TCP }", "defined already"),
        ("virtual_server 198.18.0.2 80 { }", "is UDP"),
        ("virtual_server group absent { }", "no such virtual_server_group"),
        ("global_defs { lvs_sync_daemon eth0 lan }", "'sync'"),
        ("include absent/*.conf", "no file matches"), ("SSL {", "no closing brace")]
    done = convert("\n".join(line for line, _ in lines))
    for number, (line, words) in enumerate(lines, 1):
        notes = re.findall(f"conf:{number}: (.*)", done.stderr)
        assert any(words in note for note in notes) if words else number == 1 or not notes, line
    assert backends(done) == ["10.0.0.11", "10.0.0.12"] and not (tmp_path / "ran").exists()


def test_a_missing_brace_hides_no_backend(convert):
    done = convert(serving("real_server 10.0.0.11 {\nreal_server 10.0.0.12 {")
                   + serving("real_server 10.0.0.13", "198.18.0.2 80"))
    assert len(backends(done)) == 3 and "conf:4: the block 'real_server' has no" in done.stderr


def test_groups(convert):
    done = convert("virtual_server_group g {\n198.18.0.255-198.18.1.0 80\n198.18.2.2/31 81\n"
                   "2001:db8::f-10 82\n198.18.3.1\n198.18.0.0/15 80\nfwmark 1\n}\n"
                   + serving("", "group g"))
    pool, every_port = done.services
    assert every_port["address"][:-4] == "198.18.3.1:any"
    assert [address[:-4] for address in pool["address"]] == [
        "198.18.0.255:80", "198.18.1.0:80", "198.18.2.2:81", "198.18.2.3:81",
        "[2001:db8::f]:82", "[2001:db8::10]:82"]
    assert "at most 4096" in done.stderr and "conf:7: 'fwmark'" in done.stderr


def test_parameters_sequences_and_conditions(convert):
    host = os.uname().nodename.split(".")[0]
    done = convert("$NET=10.0.0\n$SERVER=real_server ${NET}.${N} 80 { \\\n weight $N \\\n}\n"
                   + serving(f"~SEQ(N, 2, 2, 6) $SERVER\n@{host} real_server 10.0.1.1\n"
                             f"@^{host} real_server 10.0.1.2\n@not-{host} real_server 10.0.1.3"))
    assert done.services[0]["backends"] == [
        *({"address": f"10.0.0.{n}", "weight": n} for n in (2, 4, 6)), {"address": "10.0.1.1"}]
    assert "nest deeper" in convert("$A=$A $A\n" + serving("$A"), 1).stderr
    assert "128 MiB" in convert(serving("~SEQ(N, 2000000000)" + " " * 999 + "$A=1"), 1).stderr
    assert "nesting" in convert(serving("{" * 100), 1).stderr


def test_includes(convert, tmp_path):
    folder = tmp_path / "pool[1]"
    folder.mkdir()
    (folder / "a.conf").write_text("real_server 10.0.0.11\ninclude {b,c}.part\n")
    (folder / "b.part").write_text("\nreal_server 10.0.0.12 { lthreshold 5 }")
    (folder / "c.part").write_text(f"include {tmp_path}/d.part")
    (tmp_path / "d.part").write_text("real_server 10.0.0.13")
    os.mkfifo(folder / "pipe.conf")
    text = serving("include pool*/*.conf")
    done = convert(text)
    assert backends(done) == ["10.0.0.11", "10.0.0.12", "10.0.0.13"]
    assert "b.part:2: 'lthreshold'" in done.stderr and "not a plain file" in done.stderr
    piped = subprocess.run([PCHLB, "import", "-"], input=text, cwd=tmp_path, text=True,
                           capture_output=True)
    assert "stdin:4:" in piped.stderr and "10.0.0.11" not in piped.stdout
    (tmp_path / "d.part").write_text("include keepalived.conf")
    assert re.search("d.part:1: .* includes itself", convert(text, 1).stderr)


def test_includes_are_bounded(convert, tmp_path):
    for n in range(40):
        (tmp_path / f"deep{n}").write_text(f"include deep{n + 1}\n")
        (tmp_path / f"wide{n}").write_text(f"include wide{n + 1}\n" * 2)
        (tmp_path / f"link{n}").symlink_to(".")
    for line, words in (("include deep0", "nest deeper"), ("include wide20", "10000 files"),
                        ("include " + "link*/" * 9 + "absent", "10000 files"),
                        ("include " + "{a,b}" * 40, "commas"), ("includea no", "no file matches")):
        assert words in convert(serving(line), 1).stderr


def test_the_manual(stack, tmp_path):
    (tmp_path / "keepalived.conf").write_text(example("keepalived.md", "vrrp_instance"))
    plan = shell(Host(stack), example("keepalived.md", "pchlb import"), tmp_path)
    assert "198.18.0.1:80/tcp" in plan and "10.0.0.11: weight 2" in plan


@pytest.mark.parametrize("written, expected", [
    ("'healthy'", "healthy"), ("'all well'", "all well"), ("all' is 'well", "all is well"),
    ("'say \"yes\"'", 'say "yes"'), ('"it\'s up"', "it's up"), ("all well", None)])
def test_a_regex_is_split_as_keepalived_splits_it(convert, written, expected):
    done = convert(serving(f"real_server 10.0.0.11 80 {{\nHTTP_GET {{\nurl {{\npath /\n"
                           f"regex {written}\n}}\n}}\n}}"))
    assert done.services[0]["check"].get("expect") == expected
    assert ("'regex' is ignored" in done.stderr) == (not expected)


def test_a_keyword_in_the_wrong_block_is_ignored_with_a_warning(convert):
    done = convert(serving("nb_get_retry 7\nreal_server 10.0.0.11 80 {\nlb_kind NAT\n"
                           "TCP_CHECK {\ninhibit_on_failure\n}\n}"))
    [service] = done.services
    assert service["mode"] == "dsr" and service["check"]["fall"] == 2
    assert service["check"]["on-failure"] == "down"
    for keyword in ("nb_get_retry", "lb_kind", "inhibit_on_failure"):
        assert f"'{keyword}' has no equivalent here" in done.stderr


@pytest.mark.parametrize("name, text", [
    ("ldirectord", "checktimeout=3\nvirtual=198.18.0.1:80\n\treal=10.0.0.11:80 gate\n"),
    ("HAProxy", "global\r\n  maxconn 9\r\nlisten web\r\n  bind :80\r\n"),
    ("nginx", "include modules/*.conf;\nstream {\n  server {\n    listen 80;\n  }\n}\n")])
def test_another_programs_file_is_named(convert, name, text):
    assert f"looks like a file of {name}" in convert(text, status=1).stderr


def test_scripts_and_several_checks_become_a_list(convert):
    done = convert(serving("delay_loop 7\n" + "".join(f"""real_server 10.0.0.{n} 80 {{
        MISC_CHECK {{
            misc_path "/usr/bin/check -h 10.0.0.{n} 'a b' http://10.0.0.{n}:81/ 10.0.0.111"
            user nagios
        }}
        HTTP_GET {{
            url {{
                path /a
            }}
            url {{
                path /b
                virtualhost b.example
            }}
        }}
        MISC_CHECK {{
            misc_path /usr/bin/other
            misc_timeout 3
            misc_dynamic
        }}
    }}
    """ for n in (1, 11))))
    checks = done.services[0]["check"]
    assert [(check.get("command") or check["path"], check["timeout"], check["fall"])
            for check in checks] == [
        (["/usr/bin/check", "-h", "$(PCHLB_ADDRESS)", "a b", "http://$(PCHLB_ADDRESS):81/",
          "10.0.0.111"], "7s", 1), ("/a", "5s", 2), ("/b", "5s", 2), (["/usr/bin/other"], "3s", 1)]
    assert [check.get("host") for check in checks] == [None, None, "b.example", None]
    assert "differ" not in done.stderr and "user nobody" in done.stderr
    assert "'misc_dynamic' has no equivalent" in done.stderr
    subprocess.run([PCHLB, "resolve", "-"], input=done.stdout, text=True, check=True,
                   capture_output=True)
