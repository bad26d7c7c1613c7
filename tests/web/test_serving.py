"""The page's process beside a real server."""

import http.client
import signal
import socket
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit

import psutil
import pytest

from fleetlqr import InputError
from fleetlqr_lab import simulate
from fleetlqr_lab.web.site import Site
from support.peers import TINY
from support.processes import free_address, hear_ctrl_c, read_summary, set_flags, wait_until
from support.runs import assert_same_result, scenario
from support.web import fetch, metrics, url_of

WEB = "--web", "127.0.0.1:0"
STANDING = "server", "--standing", "--states=1", "--inputs=1", "--listen=127.0.0.1:0"


def page_process(server):
    (child,) = (c for c in psutil.Process(server.pid).children() if "web" in c.cmdline()[-1])
    return child


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("address", "url", "welcome", "refused"),
    [
        (
            "127.0.0.1:1",
            None,
            ["127.0.0.1:1", "LocalHost:9", "[::1]:1", "localhost"],
            ["", "a.test", "127.0.0.1.a.test", "a.test@localhost", "192.0.2.1", "[", "localhost:x"],
        ),
        ("0.0.0.0:1", None, ["192.0.2.1:1", socket.gethostname()], ["a.test:1"]),
        ("Hub.test:1", "https://fleet.test/live/", ["hub.test:1", "fleet.test"], ["a.test"]),
    ],
)
def test_the_names_that_it_answers_to(address, url, welcome, refused):
    site = Site.checked(address, "", url, insecure=True)
    assert [host for host in welcome + refused if site.answers_to(host)] == welcome


@pytest.mark.parametrize(
    ("address", "url", "cause"),
    [
        ("0.0.0.0:1", None, "not a loopback address.* --insecure"),
        ("hub.test:1", None, "not a loopback address"),
        ("8751", None, "HOST:PORT"),
        ("localhost:1", "hub.test", "--web-url is a URL"),
    ],
)
def test_what_is_refused(address, url, cause):
    with pytest.raises(InputError, match=cause):
        Site.checked(address, "", url, insecure=False)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(InputError, match="`web` extra"):
        Site.checked("localhost:1", "", None, insecure=False)


def test_it_is_read_only_guarded_and_ends_with_its_server(processes):
    server = processes.start(*STANDING, *WEB)
    status, headers, page = fetch(url := url_of(server))
    assert (status, "No plant has joined yet" in page) == (200, True)
    assert headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert "//" not in page
    for name in ("report.css", "live.css", "live.js", "icon.svg", "metrics"):
        assert fetch(url + name)[0] == 200
        assert fetch(url + name, Host="rebound.test")[0] == 403
    assert [fetch(url, method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert fetch(f"{url}..%2fjournal.sqlite")[0] == 404
    assert fetch(f"{url}?plant=%ff%00%3Cb%3E&skip=%C2%B2")[0] == 200
    assert fetch(f"{url}metrics", Accept="application/openmetrics-text; version=1.0.0")[2].endswith(
        "# EOF\n"
    )
    assert metrics(url)["fleetlqr_journal_writes_total"] == 1
    place = urlsplit(url)
    for junk in (b"\x16\x03\x01 no\r\n\r\n", b"GET / HTTP/1.1\r\nno colon\r\n\r\n"):
        with socket.create_connection((place.hostname, place.port), 10) as peer:
            peer.sendall(junk)
            assert b" 400 " in peer.recv(100)

    taken = processes.run(*STANDING, "--web", place.netloc, "--out=other", status=2)
    assert taken.err == f"error: cannot serve --web on {place.netloc}: Address already in use\n"
    child = page_process(server)
    server.kill()
    wait_until(lambda: has_ended(child), "the page's process to end")
    assert "Traceback" not in server.err


def test_a_run_is_the_same_with_stuck_viewers_and_a_stuck_page(processes, tmp_path):
    address, flags = free_address(), set_flags(TINY)
    server = processes.start("server", *flags, *WEB, "--listen", address, "--out=out")
    place, child = urlsplit(url_of(server)), page_process(server)
    with ExitStack() as viewers:
        for _ in range(50):
            viewer = http.client.HTTPConnection(place.netloc, timeout=10)
            viewers.callback(viewer.close)
            viewer.request("GET", "/")
        assert metrics(place.geturl())["fleetlqr_members"] == 0
        child.suspend()
        processes.run("client", *flags, "--server", address, "--count=4")
        server.expect()
    assert has_ended(child)
    assert_same_result(read_summary(tmp_path / "out")["runs"][0], simulate(scenario(TINY)))


@pytest.mark.slow
def test_a_fleet_outlives_its_page(processes):
    server = processes.start(*STANDING, *WEB, preexec_fn=hear_ctrl_c).wait_for("listening on")
    page_process(server).kill()
    server.wait_for("the fleet goes on without it").send_signal(signal.SIGINT)
    server.expect()


@pytest.mark.slow
def test_a_server_that_hangs_counts_as_lost(processes):
    server = processes.start(*STANDING, *WEB)
    url = url_of(server)
    assert 'role="alert" hidden>' in fetch(url)[2]
    server.send_signal(signal.SIGSTOP)
    wait_until(lambda: fetch(f"{url}metrics")[0] == 503, "the metrics to fail")
    assert 'role="alert">' in fetch(url)[2]
    server.send_signal(signal.SIGCONT)
    wait_until(lambda: fetch(f"{url}metrics")[0] == 200, "the metrics to return")
