"""Who has been let in, in which mode, and checks of their messages against the server's setup."""

import hashlib
import hmac
import logging
import math
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import (
    PROTOCOL,
    Join,
    SetMode,
    Update,
    Welcome,
    in_range,
    is_valid_name,
    same_period,
)
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.rounds.events import Send

log = logging.getLogger("fleetlqr")


@dataclass(frozen=True)
class Modes:
    """As the operator has set them."""

    everyone: Mode = Mode.LEARN  # those who have yet to join included
    names: Mapping[str, Mode] = field(default_factory=dict)

    def of(self, name: str) -> Mode:
        return self.names.get(name, self.everyone)


@dataclass
class Register:
    """Who has been let in."""

    owners: dict[str, str] = field(default_factory=dict)  # name to the digest of its token
    periods: list[float] = field(default_factory=list)  # the least and greatest that were declared
    too_old: set[str] = field(default_factory=set)  # to take a mode, when they last joined
    modes: Modes = field(default_factory=Modes)

    def copy(self) -> "Register":
        return replace(self, owners=dict(self.owners), too_old=set(self.too_old))

    def welcome(self, name: str, general: Welcome) -> Welcome:
        return replace(general, mode=self.modes.of(name))

    def set_modes(self, modes: Modes, connected: Iterable[str]) -> list[Send]:
        """What to tell those whose mode changes. The others hear of theirs when they join."""
        old, self.modes = self.modes, modes
        told = [n for n in connected if n not in self.too_old and modes.of(n) is not old.of(n)]
        return [Send((name,), SetMode(modes.of(name))) for name in told]

    def admit(self, join: Join, certified_name: str | None, setup: Setup) -> None:
        """A name belongs to its certificate or, without TLS, to the first token that used it."""
        _check_join(join, setup)
        owners, digest = self.owners, hashlib.sha256(join.token).hexdigest()
        if certified_name is not None:
            if join.name != certified_name:
                raise PeerError("identity", f"the certificate names {certified_name!r}")
        elif not hmac.compare_digest(owners.get(join.name, digest), digest):
            remedy = "it must come back with its state folder"
            if setup.standing:
                command = f"fleetlqr remove DIR {shlex.quote(join.name)}"
                remedy = f"run `{command}` on the server, and then again with --undo"
            text = f"the name {join.name!r} belongs to another client. If that was wiped, {remedy}"
            raise PeerError("identity", text)
        if join.name not in owners:
            if len(owners) >= setup.network.max_clients:
                text = f"the run has its {len(owners)} clients (network.max_clients)"
                raise PeerError("full", text)
            owners[join.name] = digest
            if join.period is not None and 0 < join.period < math.inf:
                self._note_period(join.name, join.period)
        (self.too_old.discard if join.obeys else self.too_old.add)(join.name)

    def period(self, setup: Setup) -> float | None:
        """The server's own, or else the one that all clients who gave one agree on."""
        agreed = self.periods and same_period(*self.periods)
        return setup.period or (self.periods[0] if agreed else None)

    def _note_period(self, name: str, period: float) -> None:
        """Only a warning: refusing on another client's word would let a liar shut the rest out."""
        if self.periods and not any(same_period(period, known) for known in self.periods):
            log.warning(
                "%r is sampled every %g s, and an earlier client every %g s; their models are not "
                "comparable. Pass --period to refuse such clients",
                *(name, period, self.periods[0]),
            )
        self.periods = [min([period, *self.periods]), max([period, *self.periods])]


def _check_join(join: Join, setup: Setup) -> None:
    dimensions, period = setup.dimensions, setup.period
    if join.protocol != PROTOCOL:
        raise PeerError("version", f"this server speaks protocol {PROTOCOL}, not {join.protocol}")
    if setup.standing and not join.standing:
        raise PeerError(
            "version", "this is a standing fleet; upgrade the client to fleetlqr 0.3 or later"
        )
    if not is_valid_name(join.name):
        raise PeerError(
            "name",
            f"a name has 1 to {limits.NAME_LENGTH} printable characters, with no space at "
            f"either end; found {join.name[:80]!r}",
        )
    if dimensions not in (join.dimensions, join.dimensions.flat):
        claimed = join.dimensions
        found = (
            claimed if claimed.lags or dimensions.lags else f"{claimed.states} and {claimed.inputs}"
        )
        problem = f"this fleet has {dimensions}, not {found}"
        if claimed.states == dimensions.states and claimed.inputs != dimensions.inputs:
            problem += (
                "; measured disturbances count as inputs, and a plant here needs "
                f"disturbances={setup.disturbances}"
            )
        raise PeerError("shape", problem)
    if period is not None and join.period is not None and not same_period(period, join.period):
        raise PeerError(
            "period", f"this fleet is sampled every {period:g} s, not {join.period:g} s"
        )
    if not (16 <= len(join.token) <= 64 and len(join.instance) <= 64):
        raise PeerError("malformed", "the token must have 16 to 64 bytes, the instance at most 64")


def check_update(update: Update, dimensions: Dimensions, models: int, *, information: bool) -> None:
    states, regressors = dimensions.model
    _check_part("residuals", update.residuals, (models,))
    _check_part("gradient", update.gradient, (states, regressors))
    if information:
        _check_part("gram", update.gram, (regressors, regressors))
        _check_part("noise", update.noise, (states,))
    if not 0 < update.samples <= limits.HORIZON:
        raise PeerError("value", f"{update.samples} is no number of samples")


def _check_part(field: str, values: Array | None, shape: tuple[int, ...]) -> None:
    if values is None or values.shape != shape:
        found = "nothing" if values is None else values.shape
        raise PeerError("shape", f"{field} should have shape {shape}, found {found}")
    if not in_range(values):
        raise PeerError("non-finite", f"{field} holds NaN, infinity or an absurdly large value")
