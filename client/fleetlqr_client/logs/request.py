"""What the user has said about how to read a log."""

from collections.abc import Sequence
from dataclasses import dataclass

from fleetlqr.errors import InputError
from fleetlqr_client.logs.columns import alternatives


@dataclass(frozen=True)
class Request:
    states: Sequence[str]
    inputs: Sequence[str]
    time: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    plant_column: str | None = None
    # The unit of whole-number times, where other logs have shown it. Fractions are then seconds.
    whole_unit: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if not self.states or not self.inputs:
            raise InputError("a log needs at least one state column and one input column")

    @property
    def columns(self) -> list[str]:
        return [*self.states, *self.inputs]

    @property
    def wanted(self) -> list[str]:
        """Every name that a state or input may have."""
        return [option for column in self.columns for option in alternatives(column)]


def is_none(option: str | None) -> bool:
    return option is not None and option.strip().lower() == "none"
