"""Values as the text of table cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

UNKNOWN = "–"


@dataclass(frozen=True)
class Folded:
    """Preformatted text that is shown on request."""

    label: str
    body: str


Cell = str | Folded


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    left_out: int = 0


def table_of(records: Sequence[Mapping[str, Cell]], left_out: int = 0) -> Table:
    """A row for each record, and a column for each key that any of them knows."""
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if any(r.get(key, UNKNOWN) != UNKNOWN for r in records)]
    return Table(header, [[r.get(key, UNKNOWN) for key in header] for r in records], left_out)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def scalar(value: object) -> str:
    match value:
        case None:
            return UNKNOWN
        case bool():
            return "yes" if value else "no"
        case float():
            return number(value)
    return str(value)


def matrices(**named: Sequence[Sequence[float]] | None) -> Cell:
    known = {name: matrix for name, matrix in named.items() if matrix}
    blocks = [
        "\n".join([f"{name} =", *(" ".join(f"{x:10.4g}" for x in row) for row in matrix)])
        for name, matrix in known.items()
    ]
    return Folded(", ".join(known), "\n".join(blocks)) if known else UNKNOWN


def visible(text: str) -> str:
    """Spells out characters that would hide, reorder or fail to encode, such as \\u202e."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
