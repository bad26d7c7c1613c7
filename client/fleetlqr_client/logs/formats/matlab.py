"""MATLAB's .mat files: through SciPy, and from version 7.3 through h5py."""

import struct
import warnings
import zlib
from typing import Any, BinaryIO

from fleetlqr.errors import InputError
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.formats.known import NESTING
from fleetlqr_client.logs.formats.nested import tables_in, too_deep
from fleetlqr_client.logs.formats.source import Allowance, Source
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import Table

_HEADER, _COMPRESSED = 128, 15


def tables(source: Source, request: Request) -> list[Table]:
    from scipy.io import loadmat

    with source.read_as(".mat file") as file, warnings.catch_warnings(action="ignore"):
        if file.read(6) == b"MATLAB":
            _spend_on_variables(file, source.allowance)
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    # SciPy gives a table or a timeseries object as a variable without a name, or of its own type.
    plain = {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and type(value).__name__ != "MatlabOpaque"
    }
    found = tables_in(source.place, plain)
    if not found and "__function_workspace__" in variables:
        raise InputError(
            f"{source.path} holds a table or another object, which only MATLAB can read; "
            "save it with writetable, or as a struct"
        )
    return found


def hdf5_tables(source: Source, request: Request) -> list[Table]:
    h5py = require("h5py")

    def loaded(node: Any, depth: int) -> Any:
        if depth > NESTING:
            raise too_deep(source.place)
        if isinstance(node, h5py.Group):
            own = (k for k in node if isinstance(node.get(k, getlink=True), h5py.HardLink))
            return {key: loaded(node[key], depth + 1) for key in own if not key.startswith("#")}
        source.allowance.spend(max(node.nbytes, 1024))
        numeric = node.dtype.kind in "fiub" and node.attrs.get("MATLAB_class") != b"char"
        return node[()].T.squeeze()[()] if numeric and not node.external else None

    with source.read_as(".mat file") as file, h5py.File(file) as root:
        return tables_in(source.place, loaded(root, 0))


def _spend_on_variables(file: BinaryIO, allowance: Allowance) -> None:
    """Each compressed variable starts with its size."""
    file.seek(_HEADER - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while len(head := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(head)
        end = file.tell() + size
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
            allowance.spend(tag.unpack(start)[1])
        file.seek(end)
