"""The server's container: it takes the results folder, chooses the run and posts the notice."""

import os
import re
import secrets
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.storage.run_folder import JOURNAL
from fleetlqr.truth.fleet import Fleet
from fleetlqr_cli.arguments.options import read_scenario
from fleetlqr_cli.compose.notice import (
    GIVEN_SCENARIO,
    PORT,
    POSTED_SCENARIO,
    RESULTS,
    Notice,
    enter_hosts_folder,
    given_overrides,
    read_given,
)
from fleetlqr_cli.output.terminal import log
from fleetlqr_server.stored.journal import Journal
from fleetlqr_server.stored.standing_journal import StandingJournal

_IMAGE_USER = 10001
_PAGE = "page:8751"
_KEYS = {
    "METHOD": "learning.method",
    "RULE": "learning.aggregator",
    "PAUSE": "network.pause",
    "GATHER": "network.gather",
}


def server() -> list[str]:
    _become_owner_of_results()
    enter_hosts_folder()
    given = read_given(GIVEN_SCENARIO)
    overrides = [f"{key}={os.environ[name]}" for name, key in _KEYS.items() if os.environ[name]]
    if os.environ.get("STANDING", "").lower() not in ("", "0", "false", "no"):
        overrides.append("schedule.standing=true")
    overrides += given_overrides()
    try:
        scenario = read_scenario(GIVEN_SCENARIO, overrides)
    except InputError as error:
        raise InputError(str(error).replace(str(GIVEN_SCENARIO), os.environ["SCENARIO"])) from None
    fleet = Fleet(scenario)
    notice = Notice(*_choose_run(scenario), overrides, fleet.size, len(fleet.counts))
    notice.post(given)
    out = Path(RESULTS.name, notice.folder)
    addresses = [f"--listen=0.0.0.0:{PORT}", f"--web={_PAGE}", "--insecure"]
    addresses.append(f"--web-url=http://127.0.0.1:{os.environ['WEB_PORT']}/")
    return ["server", *notice.scenario, *addresses, f"--out={out}"]


def _become_owner_of_results() -> None:
    """Give up root in such a way that the host's user can read and delete what we write."""
    owner = RESULTS.stat()
    if owner.st_uid == 0 and not any(RESULTS.iterdir()):
        # Docker has made the folder. The scenario file shows who the host's user is.
        owner = GIVEN_SCENARIO.stat()
        if owner.st_uid == 0:
            RESULTS.chmod(0o777)
        else:
            os.chown(RESULTS, owner.st_uid, owner.st_gid)
    user, group = owner.st_uid, owner.st_gid
    if user == 0:
        # Rootless engines show the host's user as root, who has no power over our files there.
        user = group = _IMAGE_USER
        os.umask(0)
    os.setgroups([])
    os.setgid(group)
    os.setuid(user)
    if not os.access(RESULTS, os.W_OK):
        raise InputError(
            f"user {user} cannot write to {_on_host('')}; set RESULTS to a new or empty folder, "
            "which under SELinux needs `chcon -t container_file_t`"
        )


def _choose_run(scenario: Scenario) -> tuple[str, str]:
    """The folder and token of the last run if it can go on, or else of a new one."""
    if (last := Notice.read()) and _can_resume(last, scenario):
        log.info("resuming the interrupted run in %s", _on_host(last.folder))
        return last.folder, last.token
    matches = (re.fullmatch(r"run-([0-9]+)", path.name) for path in RESULTS.iterdir())
    highest = max((int(match[1]) for match in matches if match), default=0)
    folder = f"run-{highest + 1:03}"
    kept = "; earlier results are kept" if highest else ""
    log.info("starting a new run in %s%s", _on_host(folder), kept)
    return folder, secrets.token_hex(8)


def _can_resume(last: Notice, scenario: Scenario) -> bool:
    path = RESULTS / last.folder / JOURNAL
    if not path.exists():
        return False
    before = read_scenario(POSTED_SCENARIO, last.overrides)
    try:
        # A journal that its own scenario cannot read is at fault, whatever is asked for now.
        if not _is_unfinished(path, before):
            return False
    except InputError as error:
        # The journal's own advice names flags that Compose does not have.
        cause = str(error).rpartition(";")[0].replace(str(RESULTS), str(_on_host("")))
        raise InputError(f"{cause}; restore it, or move its folder away to start anew") from None
    try:
        return _is_unfinished(path, scenario)
    except InputError:
        kind = "a standing fleet" if before.schedule.standing else "an interrupted run"
        log.info("leaving %s as it is: %s with other settings", _on_host(last.folder), kind)
        return False


def _is_unfinished(journal: Path, scenario: Scenario) -> bool:
    if scenario.schedule.standing:
        StandingJournal(journal, setup_of(scenario)).load()
        return True
    return not Journal(journal, scenario, Fleet(scenario).dimensions).load().finished


def _on_host(folder: str) -> Path:
    return Path(os.environ["RESULTS"], folder)
