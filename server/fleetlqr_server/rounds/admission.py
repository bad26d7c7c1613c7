"""Checks of a client's messages against the server's own configuration."""

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import PROTOCOL, Join, Update, in_range, is_valid_name, same_period


def check_join(join: Join, dimensions: Dimensions, period: float | None) -> None:
    if join.protocol != PROTOCOL:
        raise PeerError("version", f"this server speaks protocol {PROTOCOL}, not {join.protocol}")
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
        raise PeerError("shape", f"this fleet has {dimensions}, not {found}")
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
