"""Progress and logs on standard error: a live bar on a terminal, plain lines elsewhere."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fleetlqr.errors import InputError, RunError

if TYPE_CHECKING:
    from fleetlqr_server.federation import Federation
    from fleetlqr_server.standing.fleet import StandingFleet

log = logging.getLogger("fleetlqr")

ShowProgress = Callable[[str, int, int], None]


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time: a live display replaces sys.stderr to keep lines above its bar.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(f"{prefix}{record.getMessage()}", file=sys.stderr, flush=True)


def start_logging() -> None:
    log.handlers = [_Handler()]
    log.setLevel(logging.INFO)
    log.propagate = False


@contextmanager
def errors_as_statuses() -> Iterator[None]:
    """The one place where an error becomes a line of text and an exit status."""
    try:
        yield
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def progress() -> Iterator[ShowProgress]:
    """Gives show(text, done, total)."""
    if not sys.stderr.isatty():
        yield lambda text, done, total: log.info("%s", text)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda text, done, total: bar.update(
            task, description=text, completed=done, total=total
        )


class FederationProgress:
    """Called after every message, so it speaks only of changes, and of joins once a second."""

    def __init__(self, show: ShowProgress) -> None:
        self._show = show
        self._shown: tuple[bool, int] | None = None
        self._stage = -1
        self._resting = False

    def __call__(self, federation: "Federation") -> None:
        coordinator, setup = federation.coordinator, federation.setup
        joined = len(coordinator.attendance.connected)
        if coordinator.phase == "gathering":
            self._count_joins(federation, joined)
        elif coordinator.stage != self._stage:
            self._stage = coordinator.stage
            epoch, epochs = setup.epoch(self._stage), setup.epoch(len(setup.stage_ends))
            if self._shown != (False, epoch):
                self._shown = False, epoch
                text = f"epoch {epoch} of {epochs}: {joined} clients"
                if clusters := len(coordinator.clusters.models):
                    text += f", {clusters} cluster{'s' * (clusters > 1)}"
                self._show(text, epoch - 1, epochs)

    def _count_joins(self, federation: "Federation", joined: int) -> None:
        import asyncio

        def look_again() -> None:
            self._resting = False
            if federation.coordinator.phase == "gathering":
                self(federation)

        if self._shown != (True, joined) and not self._resting:
            self._shown, self._resting, expected = (True, joined), True, federation.setup.head_count
            asyncio.get_running_loop().call_later(1, look_again)
            extra = f", and {joined - expected} more" if joined > expected else ""
            self._show(f"{min(joined, expected)} of {expected} joined{extra}", joined, expected)


class StandingProgress:
    """Called after every message, so it speaks only of changes, and a while after them."""

    _SECONDS = 2.0

    def __init__(self) -> None:
        self._shown, self._timer = "", False

    def __call__(self, fleet: "StandingFleet") -> None:
        if not self._timer:
            import asyncio

            self._timer = True
            asyncio.get_running_loop().call_later(self._SECONDS, self._show, fleet)

    def _show(self, fleet: "StandingFleet") -> None:
        membership, self._timer = fleet.membership, False
        clusters = len(set(membership.consensus.assignment.values()))
        suspects = sum(member.suspicion == 1 for member in membership.members.values())
        text = (
            f"members: {len(membership.members)}, connected: {len(fleet.connected)}, "
            f"clusters: {clusters}, suspected: {suspects}"
        )
        if text != self._shown:
            log.info("%s", text)
        self._shown = text


def print_columns(rows: Sequence[Sequence[str]], sides: str) -> None:
    """`sides` has < or > for each column, to align it left or right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, sides, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
