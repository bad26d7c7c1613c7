"""The lines of a text, kept as one block of bytes so that millions can be checked at once."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.text.splitting import WHITESPACE

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_LONGEST_CELL = 5  # lines
_WIDEST_PADDING = 40


def _among(characters: bytes) -> Array:
    return np.isin(np.arange(256), list(characters))


_NUMERIC, _COMMENT, _PADDING, _BLANK = map(_among, (b"0123456789-+.", b"#%/", b' "', b" \t\n"))


class Lines:
    """Item i is line i + 1. A quoted cell that holds line breaks is moved onto its first line."""

    def __init__(self, text: str) -> None:
        self._load(text)
        if wrapped := list(self._wrapped_cells()):
            lines = text.split("\n")
            for first, last in wrapped:
                joined = " ".join(lines[first : last + 1])
                lines[first : last + 1] = [joined] + [""] * (last - first)
            self._load("\n".join(lines))

    def _load(self, text: str) -> None:
        self._data = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
        self._bytes = np.frombuffer(self._data, np.uint8)
        self._quotes = self._places('"') if '"' in text else np.zeros(0, dtype=int)
        self._ends = self._places("\n")
        self._open_quote = np.zeros(len(self._ends), dtype=bool)
        if len(self._quotes):
            counts = np.diff(np.searchsorted(self._quotes, self._ends), prepend=0)
            self._open_quote = counts % 2 == 1

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: int) -> str:
        start = self._ends[index - 1] + 1 if index else 0
        return self._data[start : self._ends[index]].decode()

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def joined(self, kept: Array) -> bytes:
        """The lines with these ascending indices, as UTF-8."""
        lengths = np.diff(self._ends, prepend=-1)
        if kept[-1] - kept[0] < len(kept):
            start = self._ends[kept[0]] + 1 - lengths[kept[0]]
            return self._data[start : self._ends[kept[-1]] + 1]
        chosen = np.zeros(len(self), dtype=bool)
        chosen[kept] = True
        return self._bytes[chosen.repeat(lengths)].tobytes()

    def are_usual(self, delimiter: str, width: int, column: int) -> Array:
        """Which lines are sure to be rows of `width` cells, with a number in `column`."""
        starts, open_quote = np.r_[0, self._ends[:-1] + 1], self._open_quote
        if delimiter != WHITESPACE and not column and not len(self._quotes) and width < 256:
            # Counting is enough, and quicker than finding. A count 256 too high only adds cells.
            found = (self._bytes == ord(delimiter)).view(np.uint8)
            counts = np.add.reduceat(found, starts, dtype=np.uint8)
            return np.asarray((counts == width - 1) & _NUMERIC[self._leading(starts)])
        if delimiter == WHITESPACE:
            blank = _BLANK[self._bytes]
            marks = np.flatnonzero(~blank & np.r_[True, blank[:-1]])
        else:
            marks = self._places(delimiter)
        if len(self._quotes):
            marks = self._unquoted(marks)
        first = np.searchsorted(marks, np.append(starts, len(self._bytes)))
        usual = (np.diff(first) == width - (delimiter != WHITESPACE)) & ~open_quote
        starts, first = starts[usual], first[:-1][usual]
        if delimiter == WHITESPACE:
            starts, cells = marks[first], marks[first + column]
        else:
            cells = marks[first + column - 1] + 1 if column else starts
        numeric = _NUMERIC[self._leading(cells)]
        usual[usual] = numeric & ~_COMMENT[self._leading(starts)] if column else numeric
        return np.asarray(usual)

    def _unquoted(self, marks: Array) -> Array:
        """A quote that is left open closes with its line."""
        quotes = np.sort(np.r_[self._quotes, self._ends[self._open_quote]], kind="stable")
        opening, closing = np.searchsorted(marks, quotes).reshape(-1, 2).T
        if (opening == closing).all():
            return marks
        depth = np.bincount(opening, minlength=len(marks) + 1)
        depth -= np.bincount(closing, minlength=len(marks) + 1)
        return np.asarray(marks[np.cumsum(depth)[:-1] == 0])

    def _leading(self, places: Array) -> Array:
        """The first byte from each place on that is no space or quote."""
        found: Array = self._bytes[places]
        padded, step = np.flatnonzero(_PADDING[found]), 0
        while len(padded) and (step := step + 1) < _WIDEST_PADDING:
            found[padded] = following = self._bytes[places[padded] + step]
            padded = padded[_PADDING[following]]
        return found

    def _places(self, character: str) -> Array:
        return np.flatnonzero(self._bytes == ord(character))

    def _wrapped_cells(self) -> Iterator[tuple[int, int]]:
        last = -1
        for first, following in pairwise(np.flatnonzero(self._open_quote).tolist()):
            if last < first > following - _LONGEST_CELL and _OPEN_QUOTE.search(self[first]):
                yield first, (last := following)
