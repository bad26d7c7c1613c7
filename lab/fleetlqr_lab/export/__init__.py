"""A recorded plant's law as code that runs without fleetlqr. export.md describes it."""

import json
import logging
import re
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from fleetlqr.errors import InputError
from fleetlqr.storage.run_folder import JOURNAL, damaged
from fleetlqr_client.offline.law import Law
from fleetlqr_lab.report.formatting import visible
from fleetlqr_lab.report.laws import law_of, stacked_gain
from fleetlqr_lab.report.schema import Client, read_summary

_VERSION = 1  # of the JSON form
_LARGEST = 3.4e38  # that a C float holds
_UNSUPERVISED = "Nothing supervises this law. Try it with care, and keep your own interlocks."
_UNCHECKED = (
    "An earlier release designed this gain, and did not check it against a bound on the model's "
    "error. It has no input limits. Running `fleetlqr identify` again is advised."
)


def exported(folder: Path, plant: str | None, form: str, prefix: str) -> str:
    if form not in ("c", "python", "json"):
        raise InputError(f"--to takes c, python or json, found {form!r}")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", prefix):
        raise InputError(f"--prefix must be a C identifier, such as left_motor; found {prefix!r}")
    client = _plant(folder, plant)
    law, warnings = _law(folder, client), [_UNSUPERVISED]
    if client.law is None:
        logging.getLogger("fleetlqr").warning("%s", _UNCHECKED)
        warnings.append(_UNCHECKED)
    limits = np.clip(law.input_limits, -_LARGEST, _LARGEST).tolist()
    fields = {"plant": client.name, "file": client.file, "warnings": warnings}
    fields |= law.as_dict() | {"input_limits": limits}
    if form == "json":
        return json.dumps({"version": _VERSION, **fields}, indent=2)
    environment = Environment(
        loader=PackageLoader(__name__), undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["quoted"] = _quoted
    template = environment.get_template(f"{form}.jinja")
    return template.render(fields, gain=stacked_gain(law).tolist(), p=prefix, P=prefix.upper())


def _plant(folder: Path, name: str | None) -> Client:
    if (folder / JOURNAL).exists() or "identify" not in (summary := read_summary(folder)).scenario:
        raise InputError(
            f"{folder} holds a fleet's run, whose corrections are safe only under their "
            "supervisor; record a log, and export from the --out of `fleetlqr identify`"
        )
    clients = summary.runs[0].clients
    found = [client for client in clients if name in (None, client.name)]
    if len(found) != 1:
        names = ", ".join(repr(client.name) for client in clients[:20]) or "it has none"
        more, given = " and more" * (len(clients) > 20), f"; found {name!r}" * (name is not None)
        raise InputError(f"--plant must name one plant of {folder}: {names}{more}{given}")
    return found[0]


def _law(folder: Path, client: Client) -> Law:
    try:
        law = law_of(client)
    except ValueError as error:
        raise damaged(folder, f"the gain of {client.name!r} is unusable: {error}") from None
    if law is None:
        why = visible(client.no_gain or "none is stored")
        raise InputError(f"{client.name!r} has no gain: {why}")
    for key, value in vars(law).items():
        if re.search("gain|operating", key) and (np.abs(value) > _LARGEST).any():
            raise damaged(folder, f"{key} of {client.name!r} is beyond a float's range")
    return law


def _quoted(name: str) -> str:
    """A Python literal in ASCII, which can neither end nor open a C comment, nor be a trigraph."""
    return re.sub(r"\*(?=/)|(?<=/)\*|\?(?=\?)", lambda c: f"\\x{ord(c[0]):x}", ascii(name))
