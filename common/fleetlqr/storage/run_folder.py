"""The folder that holds one run's results, and opening its summary.json."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import write_atomically
from fleetlqr.storage.locking import locked

SUMMARY = "summary.json"
SUMMARY_FORMAT = 1


def read_document(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        # Any Unicode encoding is read. Guessing a code page would garble names silently.
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"there is no {path}; give the folder that was the --out of a run that has ended, "
            "or of a standing server"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise damaged(folder, f"byte {error.start} is not {error.encoding.upper()}") from None
    except (ValueError, RecursionError) as error:
        raise damaged(folder, f"it is not JSON ({error})") from None
    found = document.get("format") if isinstance(document, dict) else None
    if type(found) is not int or found < 1:
        raise damaged(folder, f'its "format" must be {SUMMARY_FORMAT}, found {found!r:.40}')
    if found > SUMMARY_FORMAT:
        raise InputError(
            f"{path} has format {found}, and this fleetlqr reads format {SUMMARY_FORMAT}; "
            "upgrade fleetlqr"
        )
    return dict(document)


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder / SUMMARY} is damaged: {cause}; restore it, or repeat the run")


REPORT = "report.html"
JOURNAL = "journal.sqlite"
REMOVED = "removed.json"
TRACE = "trace.csv"
MODES = "modes.json"  # it outlasts --overwrite: plants that were stopped stay stopped
_RUN_FILES = (SUMMARY, JOURNAL, f"{JOURNAL}-journal", REPORT, REMOVED, TRACE)


@dataclass(frozen=True)
class RunFolder:
    path: Path
    overwrite: bool

    @property
    def journal(self) -> Path:
        return self.path / JOURNAL

    def make_room(self) -> None:
        """Remove the run that is to be overwritten. Call it late, when little can still fail."""
        if self.overwrite:
            for name in _RUN_FILES:
                (self.path / name).unlink(missing_ok=True)

    def write_summary(
        self, scenario: Mapping[str, Any], runs: Sequence[Mapping[str, Any]]
    ) -> dict[str, Any]:
        summary = {"format": SUMMARY_FORMAT, "scenario": scenario, "runs": runs}
        write_atomically(self.path / SUMMARY, f"{_as_json(summary)}\n".encode())
        return summary


def _as_json(value: Any, depth: int = 4) -> str:
    """A client at a time, since one call of `json.dumps` stops all other threads until it ends."""
    if depth and isinstance(value, Mapping):
        pairs = (f"{json.dumps(key)}: {_as_json(part, depth - 1)}" for key, part in value.items())
        return f"{{{', '.join(pairs)}}}"
    if depth and isinstance(value, list):
        return f"[{', '.join(_as_json(part, depth - 1) for part in value)}]"
    return json.dumps(value, allow_nan=False)


@contextmanager
def claim(path: Path, *, overwrite: bool, resumable: bool = False) -> Iterator[RunFolder]:
    """Hold the folder for this process. A run in it is refused, unless it may be resumed."""
    with locked(path):
        held = [name for name in _RUN_FILES if (path / name).exists()]
        if held and not overwrite and not (resumable and JOURNAL in held):
            raise InputError(
                f"{path} holds another run ({held[0]}); choose another --out, or pass --overwrite"
            )
        yield RunFolder(path, overwrite)
