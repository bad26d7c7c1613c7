"""Writes the pages of the manual that come from the code: python docs/reference_pages.py

They are committed, so that they can be read unbuilt. A test fails if they are out of date.
"""

import ast
import inspect
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import typer.main
from numpydoc.docscrape import NumpyDocString

from fleetlqr.scenario import keys
from fleetlqr_cli.main import app

FOLDER = Path(__file__).parent / "reference"
NOTE = "<!-- Written by `make reference` from the code. Edit the code, not this file. -->"
PUBLIC = {
    "fleetlqr_client": ["Controller", "View"],
    "fleetlqr_client.logs": ["read_log", "Log"],
    "fleetlqr_lab": ["simulate", "run", "sweep", "identify"],
    "fleetlqr": ["load_scenario", "Scenario", "Model", "InputError", "RunError"],
    "fleetlqr.aggregation": ["aggregate", "screened"],
}
# Users receive these and never make one, and a page of its own lists their fields.
FIELDS = {"View": "../guides/extending.md#an-attack", "Log": "log-files.md"}
SAME_ARGUMENTS = {"run"}  # as the function before it
TABLES = {
    "The top level": keys.Scenario,
    "`[fleet]`": keys.FleetSection,
    "`[[fleet.cluster]]`": keys.ClusterTable,
    "`[schedule]`": keys.ScheduleSection,
    "`[learning]`": keys.LearningSection,
    "`[learning.rcsi]`": keys.RcsiTable,
    "`[adversary]`": keys.AdversarySection,
    "`[network]`": keys.NetworkSection,
}


def table(first, rows):
    lines = [(first, "Default", "Meaning"), ("---",) * 3, *rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def shown(default):
    return f"`{default!r}`" if isinstance(default, str | int | float | tuple | None) else ""


def described(name, thing, *, called=True):
    """Its signature, its text and its arguments, each of which must be documented."""
    doc, arguments = NumpyDocString(inspect.getdoc(thing)), {}
    if called:
        signature = inspect.signature(thing)
        arguments = {n: p for n, p in signature.parameters.items() if n != "self"}
        bare = [p.replace(annotation=p.empty, default=p.empty) for p in arguments.values()]
        yield f"```text\n{name}{inspect.Signature(bare)}\n```"
    yield "\n".join([*doc["Summary"], "", *doc["Extended Summary"]]).strip()
    entries = [(entry.name.split(", "), " ".join(entry.desc)) for entry in doc["Parameters"]]
    documented = {one for names, _ in entries for one in names}
    if documented != arguments.keys() and name not in SAME_ARGUMENTS:
        raise ValueError(f"{name} must document just its arguments: {documented ^ set(arguments)}")
    rows = [
        (", ".join(f"`{one}`" for one in names), shown(arguments[names[0]].default), text)
        for names, text in entries
    ]
    if rows:
        yield table("Argument", rows)


def of_class(name, kind):
    yield from described(name, kind, called="Parameters" in kind.__doc__)
    if name in FIELDS:
        yield f"[Its fields]({FIELDS[name]}) are listed elsewhere."
        return
    for member, value in vars(kind).items():
        method = inspect.isroutine(value)
        if (method or isinstance(value, property)) and not member.startswith("_"):
            yield f"#### {name}.{member}"
            yield from described(member, getattr(kind, member), called=method)


def api():
    yield "# Python API"
    yield "These names keep working in later releases. Warnings go to the logger `fleetlqr`."
    for package, names in PUBLIC.items():
        yield f"## From `{package}`"
        for name in names:
            thing = getattr(import_module(package), name)
            yield f"### {name}"
            yield from (of_class if inspect.isclass(thing) else described)(name, thing)


def commands():
    yield "# Commands"
    yield (
        "Results go to standard output, and progress to standard error. The exit status is 0 when "
        "done, 2 for bad input, and 1 for anything else. Ctrl-C gives 1 too, except that it is how "
        "a standing fleet's `server` and `client` are done. `fleetlqr --version` gives the release."
    )
    for name, command in typer.main.get_command(app).commands.items():
        rows = []
        for option in command.params:
            if not option.help:
                raise ValueError(f"{name} must document {option.name}")
            flags = [flag for flag in option.opts if flag.startswith("-")]
            default = "" if option.default in (None, False, ()) else f"`{option.default}`"
            rows.append(
                (f"`{' '.join([*flags, option.metavar or '']).strip()}`", default, option.help)
            )
        yield from (f"## {name}", command.help, table("Argument", rows))


def scenario():
    yield "# Scenario keys"
    yield (
        "[Experiments](../guides/experiments.md#scenarios) shows a scenario file. Every key is "
        "optional. When a run is resumed, only the keys of `[network]` may change, and not "
        "`participation`. To a server, disturbances are further inputs after the commanded ones: "
        "they are the last columns of each `B`, and only the sum of the two counts is checked."
    )
    for title, section in TABLES.items():
        texts = {
            field.target.id: text.value.value
            for field, text in pairwise(ast.parse(inspect.getsource(section)).body[0].body)
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
        }
        rows = [
            (f"`{key}`", "" if field.default is None else shown(field.default), texts[key])
            for key, field in section.model_fields.items()
            if type(field.default) not in TABLES.values()
        ]
        yield from (f"## {title}", table("Key", rows))


def pages():
    return {
        FOLDER / f"{page.__name__}.md": "\n\n".join([NOTE, *page()]) + "\n"
        for page in (api, commands, scenario)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
