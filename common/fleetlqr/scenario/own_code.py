"""A user's own rule or attack, named as `package.module:name` or `path/to/file.py:name`.

Only a name that the local user gave may come here. Reading a scenario imports nothing, so a name in
a journal, a summary or a peer's message stays text.
"""

import copy
import importlib.util
import inspect
import logging
import sys
import traceback
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, cast

from fleetlqr.errors import InputError, unknown

log = logging.getLogger("fleetlqr")


def is_code_name(name: str) -> bool:
    return ":" in name


def source_of(name: str) -> Path:
    return Path(str(_spec(name).origin))


def load(name: str) -> Callable[..., Any]:
    """The file is executed afresh, so that its globals carry nothing from one run to the next."""
    spec, attribute = _spec(name), name.rpartition(":")[2]
    module, imported = importlib.util.module_from_spec(spec), sys.modules.get(spec.name)
    # A dataclass looks its module up while it is being defined.
    sys.modules[spec.name] = module
    try:
        # From the text: cached bytecode misses an edit that keeps the size within one second.
        exec(compile(Path(str(spec.origin)).read_bytes(), str(spec.origin), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {name}: {describe(error)}") from error
    finally:
        del sys.modules[spec.name]
        if imported is not None:
            sys.modules[spec.name] = imported
    offered: dict[str, Callable[..., Any]] = {
        key: value for key, value in vars(module).items() if callable(value)
    }
    if attribute not in offered:
        raise InputError(f"cannot load {name}: {unknown('function or class', attribute, offered)}")
    return offered[attribute]


def fresh(given: Callable[..., Any]) -> Callable[..., Any]:
    """What one run calls: an instance of a class, a copy of an object, or a function as it is."""
    if inspect.isclass(given):
        try:
            return cast(Callable[..., Any], given())
        except Exception as error:
            raise InputError(f"cannot make a {name_of(given)}(): {describe(error)}") from error
    try:
        return copy.deepcopy(given)
    except (TypeError, copy.Error):
        log.warning("%s cannot be copied, so its state passes to the next run", name_of(given))
        return given


def name_of(given: object) -> str:
    while isinstance(given, partial):
        given = given.func
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def describe(error: BaseException) -> str:
    """One line for an exception that was caught just outside a user's code, with its place."""
    places = (
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("fleetlqr")
    )
    place = next(places, "")
    return f"{type(error).__name__}: {' '.join(str(error).split()):.200}{place}"


def _spec(name: str) -> ModuleSpec:
    where = name.rpartition(":")[0]
    if where.endswith(".py"):
        if not (path := Path(where).expanduser()).is_file():
            raise InputError(f"cannot load {name}: there is no file {path.absolute()}")
        spec = importlib.util.spec_from_file_location(f"_fleetlqr_own_{path.stem}", path)
    else:
        try:
            spec = importlib.util.find_spec(where)
        except Exception as error:
            raise InputError(f"cannot load {name}: {describe(error)}") from error
    if spec is None or not str(spec.origin).endswith(".py"):
        raise InputError(
            f"cannot load {name}: no Python module {where!r} is installed; "
            "name a file as path/to/file.py:name"
        )
    return spec
