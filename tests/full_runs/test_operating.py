"""Stopping, backing up and renewing a fleet while it runs, over real sockets."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest

from fleetlqr import InputError
from fleetlqr.protocol import codec
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import SetMode
from fleetlqr.tls import authority
from fleetlqr.tls.credentials import Identity, read_chain
from fleetlqr.v1 import federation_pb2 as pb
from fleetlqr_cli.commands.backup import backup
from fleetlqr_cli.commands.mode import mode
from fleetlqr_client import Controller
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.stored.orders import ModeReader, read_modes, write_modes
from full_runs.test_standing_server import PLANT, TASK, clients, play, server_command
from support.processes import free_address, wait_until
from support.runs import ROOT
from support.web import fetch, metrics, url_of


def corrections(controller, steps=100):
    """What each input holds beyond K0's."""
    rng, x, found = np.random.default_rng(1), np.zeros(2), []
    for _ in range(steps):
        u = controller.step(x)
        found.append(u - TASK["K0"] @ x)
        x = PLANT.A @ x + PLANT.B @ u + 0.1 * rng.standard_normal(2)
    return np.array(found)


def in_mode(controller, word):
    wait_until(lambda: controller.status.mode == word, f"the mode {word}", timeout=10)


def test_a_stop_reaches_a_plant_outlasts_both_restarts_and_loses_nothing(processes, tmp_path):
    address, out = free_address(), tmp_path / "out"
    server = processes.start(*server_command(address, "--out", out)).wait_for("listening on")
    options = TASK | {"name": "ada", "seed": 0, "state": tmp_path / "state"}
    with Controller.connect(address, **options) as controller:
        play(controller, 800)
        assert not np.allclose(controller.gain, TASK["K0"])
        processes.run("mode", out, "freeze", "ada")
        in_mode(controller, "freeze")
        play(controller, 1)
        gain = controller.gain
        play(controller, 900)
        np.testing.assert_array_equal(controller.gain, gain)
        server.kill()
    with Controller.connect(address, **options) as controller:
        assert (controller.status.mode, controller.mode) == ("freeze", "learn")
        play(controller, 100)
        np.testing.assert_array_equal(controller.gain, gain)

        authority_before = controller.status.authority
        write_modes(out, Modes(Mode.BASELINE))
        processes.start(*server_command(address, "--out", out)).wait_for("mode: baseline")
        in_mode(controller, "baseline")
        assert not corrections(controller).any()
        wait_until(lambda: clients(out)["ada"]["mode"] == "baseline", "its confirmation")
        assert "modes     1 baseline" in processes.run("status", "--server", address).out

        # The operator cannot make a plant bolder than its own program allows.
        controller.mode = "freeze"
        write_modes(out, Modes())
        in_mode(controller, "freeze")
        controller.mode = "learn"
        assert corrections(controller).any()
        assert controller.status.authority >= authority_before


def test_the_command_names_who_is_too_old_and_changes_nothing_on_a_mistake(processes, stored_fleet):
    out = stored_fleet
    assert "server of this folder is too old" in processes.run("mode", out, "freeze").out
    address = free_address()
    processes.start(*server_command(address, "--out", out)).wait_for("listening on")
    new, *old = sorted(clients(out))
    said = processes.run("mode", out, "baseline", old[0]).out
    assert f"Too old to obey, until upgraded to 0.7 or later: {old[0]}\n" in said
    assert "did you mean" in processes.run("mode", out, "learn", new + "x", status=2).err.lower()
    assert read_modes(out) == Modes(Mode.FREEZE, {old[0]: Mode.BASELINE})
    (out / "modes.json").write_text('{"format": 1, "names": {"": "stop"}}')
    with pytest.raises(InputError, match="damaged; restore it, or set the mode of all members"):
        read_modes(out)


@pytest.fixture
def stored_fleet(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/format-3/standing", tmp_path / "standing")


def test_orders_that_are_given_at_once_all_hold(stored_fleet):
    with ThreadPoolExecutor() as pool:
        for _ in range(10):
            mode(stored_fleet, "learn")
            list(pool.map(lambda name: mode(stored_fleet, "freeze", [name]), ["left", "right"]))
            assert read_modes(stored_fleet).names == {"left": "freeze", "right": "freeze"}


def test_a_damaged_journal_does_not_hinder_a_stop_nor_a_lost_file_end_it(stored_fleet, capsys):
    (stored_fleet / "journal.sqlite").write_text("damaged")
    mode(stored_fleet, "baseline")
    assert "The order is given" in capsys.readouterr().out
    read = ModeReader(stored_fleet)
    assert read() == Modes(Mode.BASELINE)
    (stored_fleet / "modes.json").unlink()
    with pytest.raises(InputError, match="is gone"):
        read()


def test_a_backup_that_could_not_be_restored_or_written_is_refused(stored_fleet, tmp_path):
    with pytest.raises(InputError, match="cannot make a folder"):
        backup(stored_fleet, stored_fleet / "journal.sqlite/copy")
    (stored_fleet / "modes.json").write_text("{")
    with pytest.raises(InputError, match=r"modes\.json is damaged"):
        backup(stored_fleet, tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_a_folder_that_trusts_two_authorities_issues_and_renews_with_its_own(tmp_path):
    authority.issue(old := tmp_path / "old"), authority.issue(new := tmp_path / "new")
    (new / "ca.crt").write_bytes((old / "ca.crt").read_bytes() + (new / "ca.crt").read_bytes())
    theirs, ours = read_chain(new, "ca")
    assert authority.issue(new, ["ada"]) == ["ada"]
    assert authority.renew(new) == ["ada", "ca", "server"]
    assert [one in (theirs, ours) for one in read_chain(new, "ca")] == [True, False]
    Identity(new, "ada")


def test_an_order_that_is_not_understood_stops_the_plant():
    data = pb.ServerMessage(set_mode=pb.SetMode(mode="limp")).SerializeToString()
    assert codec.decode_server(data, None) == SetMode(Mode.BASELINE)


def test_a_backup_of_a_running_fleet_restores_it(processes, tmp_path):
    address, out, copy = free_address(), tmp_path / "out", tmp_path / "backups/monday"
    server = processes.start(*server_command(address, "--out", out)).wait_for("listening on")
    for seed, name in enumerate(["ada", "bob"]):
        with Controller.connect(address, name=name, seed=seed, **TASK) as controller:
            play(controller, 300, seed)
    write_modes(out, Modes(names={"bob": Mode.FREEZE}))
    with Controller.connect(address, name="cyd", seed=2, **TASK) as controller:
        copying = processes.start("backup", out, copy)
        while copying.poll() is None:
            play(controller, 50)
        copying.expect()
        server.kill()
        shutil.rmtree(out)
        server = processes.start(*server_command(address, "--out", copy))
        server.wait_for("resuming with 3 members")
        wait_until(lambda: controller.status.connected, "its return")
    server.send_signal(signal.SIGTERM)
    server.expect()
    assert [client["cluster"] for client in clients(copy).values()] == [0, 0, 0]
    assert read_modes(copy).of("bob") is Mode.FREEZE
    assert [path.name for path in copy.parent.iterdir()] == ["monday"]


def test_certificates_are_renewed_and_an_authority_replaced_without_a_restart(
    processes, tmp_path, monkeypatch
):
    pki, other, address = tmp_path / "pki", tmp_path / "other", free_address()
    with monkeypatch.context() as short:
        short.setattr(authority, "_LIFETIME", timedelta(days=9))
        authority.issue(pki, ["ada", "bob"])
    stale = shutil.copytree(pki, tmp_path / "stale")
    flags = "--out", tmp_path / "out", "--certs", pki, "--web", "127.0.0.1:0"
    url = url_of(server := processes.start(*server_command(address, *flags)))
    server.wait_for("expires in 8 days")

    def days_left():
        found = metrics(url)
        return (
            min(found[f"fleetlqr_certificate_expiry_seconds {n}"] for n in ("ca", "server"))
            / 86_400
        )

    assert 8 < days_left() < 9
    assert fetch(f"{url}healthz")[0] == 200
    with Controller.connect(address, name="ada", certs=pki, **TASK) as controller:
        play(controller, 20)
        assert any("expires soon" in warning for warning in controller.status.warnings)
        assert "Renewed 4 certificates" in processes.run("certs", pki, "--renew").out
        wait_until(lambda: days_left() > 3000, "the server's renewal", timeout=20)
        play(controller, 200)
        assert not any("expires soon" in warning for warning in controller.status.warnings)
        with Controller.connect(address, name="bob", certs=stale, **TASK) as late:
            assert late.status.connected

        authority.issue(other, ["ada"])
        shutil.copytree(other, pki, dirs_exist_ok=True)
        wait_until(lambda: server.err.count("took the new") >= 2, "the new authority")
        flags_of_status = "--server", address, "--certs", other, "--name", "ada", "--json"
        assert json.loads(processes.run("status", *flags_of_status).out)["members"]
        server.kill()
        wait_until(lambda: not controller.status.connected, "the outage")
        processes.start(*server_command(address, *flags[:4]))
        wait_until(lambda: controller.status.connected, "its return under the new authority")


def test_files_that_do_not_fit_together_are_not_taken_and_expired_ones_can_be_renewed(
    tmp_path, monkeypatch, caplog
):
    with monkeypatch.context() as short:
        short.setattr(authority, "_LIFETIME", timedelta(hours=-1))
        authority.issue(tmp_path, ["ada"], observers=["ops"])
    with pytest.raises(InputError, match="--renew"):
        Identity(tmp_path, "ada")
    assert authority.renew(tmp_path) == ["ada", "ca", "ops", "server"]
    before = (identity := Identity(tmp_path, "ada")).pems
    shutil.copy(tmp_path / "ops.crt", tmp_path / "ada.crt")
    identity.refresh(), identity.refresh()
    assert identity.pems == before
    assert caplog.text.count("the last good files still hold") == 1
