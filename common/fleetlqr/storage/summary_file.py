"""Opening a summary.json, as far as every reader of it must."""

import json
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError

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
