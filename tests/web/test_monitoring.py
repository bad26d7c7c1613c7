"""What Prometheus is given, and the alert rules that go with it."""

import re
import shutil
import subprocess

import pytest

from fleetlqr.errors import PeerError
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import Telemetry
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.rounds.rejections import KINDS
from support.runs import ROOT, scenario
from support.standing_network import StandingNetwork
from web.test_board import STANDING, Watcher, standing


def metrics_of(fleet):
    (watcher := Watcher()).look(fleet)
    return watcher.metrics()


def test_every_counter_starts_at_zero_even_after_a_kill(tmp_path):
    network = StandingNetwork(scenario(STANDING), tmp_path)
    network.connect()
    network.fleet.reject(None, PeerError("version", "old"))
    network.fleet.receive("plant-000", Telemetry(0, 20, None, None))
    network.run(0.05)
    before = metrics_of(network.fleet)
    assert before["fleetlqr_rejections_total version"] == 1
    assert before["fleetlqr_fallbacks_total"] >= 20
    network.restart()
    assert network.fleet.snapshot().rejections.by_kind["version"] == 1
    counters = {name: n for name, n in metrics_of(network.fleet).items() if "_total" in name}
    assert {f"fleetlqr_rejections_total {kind}" for kind in KINDS} < counters.keys()
    assert not any(counters.values())


def test_every_kind_of_rejection_has_a_counter():
    sources = [*ROOT.glob("server/**/*.py"), ROOT / "common/fleetlqr/protocol/codec.py"]
    text = "".join(path.read_text() for path in sources)
    assert set(re.findall(r'PeerError\(\s*"([\w-]+)"', text)) - set(KINDS) == {"left"}


def test_the_ages_of_the_last_pooling_and_the_last_save():
    network = standing()
    network.disconnect(*network.plants)
    network.run(3000)
    found = metrics_of(network.fleet)
    assert found["fleetlqr_last_pooling_age_seconds"] == pytest.approx(3000, abs=2)
    assert 0 < found["fleetlqr_last_save_age_seconds"] <= 600


def test_a_stop_shows_on_the_page_and_in_the_metrics_with_who_has_not_obeyed():
    network, watcher = standing(), Watcher()
    network.fleet.register.too_old.add("plant-004")
    network.set_modes(Modes(Mode.BASELINE, {"plant-001": Mode.FREEZE}))
    network.run(30)
    watcher.look(network.fleet)
    found = watcher.metrics()
    assert [found[f"fleetlqr_mode_members {mode}"] for mode in Mode] == [1, 1, 16]
    assert found["fleetlqr_attention_members not_obeying"] == 1
    assert watcher.listed(show="not obeying") == ["plant-004"]
    assert "Mode: <b>baseline</b>, and 1 set by name" in watcher.page()


def test_the_alert_rules_name_only_metrics_that_exist():
    fleet = standing().fleet
    fleet.tallies.expiries = {"ca": 2e9}
    rules = (ROOT / "examples/alerts.yml").read_text()
    named = re.findall(r'(fleetlqr_\w+)(?:\{reason="(\w+)")?', rules)
    found = {*(series := metrics_of(fleet)), *(name.split()[0] for name in series)}
    assert len(named) > 7
    assert {" ".join(parts).strip() for parts in named} <= found


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Debian's prometheus")
def test_the_alert_rules_fire_when_they_should_and_only_then():
    command = ["promtool", "test", "rules", ROOT / "tests/web/alerts_test.yml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
