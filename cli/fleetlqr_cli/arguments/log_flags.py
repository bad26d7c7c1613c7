"""The options that `identify` and `client --log` share."""

import functools
import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from fleetlqr.errors import InputError

_COLUMNS = "by name or by number from 1, with commas between. a|b means either."
_WEIGHT = "one number, a diagonal as 1,10, or a matrix as [[1,0],[0,10]]. [default: 1]"

STATES = typer.Option(metavar="COLUMNS", help=f"The log's states, {_COLUMNS}")
INPUTS = typer.Option(metavar="COLUMNS", help=f"The log's inputs, {_COLUMNS}")


@dataclass(frozen=True)
class LogFlags:
    """How to read and fit a log. Each field is an option of the commands that `spread` it."""

    lags: Annotated[
        str, typer.Option(metavar="N", help="Add N past states and inputs, or auto to choose N.")
    ] = "0"
    fit_rows: Annotated[
        int | None, typer.Option(metavar="N", help="Fit on the first N rows; hold out the rest.")
    ] = None
    holdout: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Hold out this last share of the rows. [default: 0.3]"),
    ] = None
    horizon: Annotated[
        int, typer.Option(metavar="STEPS", help="How far ahead to predict the held-out rows.")
    ] = 10
    Q: Annotated[
        str | None, typer.Option("--Q", metavar="WEIGHT", help=f"The cost of the states: {_WEIGHT}")
    ] = None
    R: Annotated[
        str | None, typer.Option("--R", metavar="WEIGHT", help=f"The cost of the inputs: {_WEIGHT}")
    ] = None
    time: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The time column, or none for the order of the rows."),
    ] = None
    decimal: Annotated[
        str | None,
        typer.Option(metavar="MARK", help="The decimal mark, if it is ambiguous: . or ,"),
    ] = None
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = (
        None
    )

    @property
    def fitting(self) -> dict[str, Any]:
        return {
            "lags": int(self.lags) if re.fullmatch(r"\s*[-+]?\d{1,9}\s*", self.lags) else self.lags,
            "fit_rows": self.fit_rows,
            "holdout": self.holdout,
            "horizon": self.horizon,
            "Q": _weight("--Q", self.Q),
            "R": _weight("--R", self.R),
        }

    @property
    def reading(self) -> dict[str, Any]:
        return {"time": self.time, "decimal": self.decimal, "sheet": self.sheet}


NAMES = tuple(inspect.signature(LogFlags).parameters)


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `LogFlags` in place of the command's keyword `log_options`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        flags = LogFlags(**{name: given.pop(name) for name in NAMES})
        command(**given, log_options=flags)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "log_options"]
    parameters = [*own, *inspect.signature(LogFlags).parameters.values()]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return gathered


def columns(flag: str, text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise InputError(f"{flag} takes columns with commas between, such as a,b; found {text!r}")
    return names


def _weight(flag: str, text: str | None) -> Any:
    if text is None:
        return 1.0
    try:
        return json.loads(text) if "[" in text else [float(part) for part in text.split(",")]
    except (ValueError, RecursionError):
        raise InputError(
            f"{flag} takes a number, a diagonal as 1,10 or a matrix as [[1,0],[0,10]]; "
            f"found {text!r:.80}"
        ) from None
