"""The entry point: the list of commands, and what every one of them needs of its process."""

import os
import signal
import sys
from typing import Annotated

import typer

from fleetlqr.process import ONE_THREAD
from fleetlqr_cli.commands import (
    backup,
    certs,
    client,
    export,
    identify,
    mode,
    remove,
    report,
    reproduce,
    run,
    server,
    simulate,
    status,
    sweep,
)
from fleetlqr_cli.output.streams import outlive_readers
from fleetlqr_cli.output.terminal import errors_as_statuses, start_logging

_INTERRUPTED = 130  # what Typer makes of Ctrl-C; our statuses are 0, 1 and 2

app = typer.Typer(
    help="A fleet of linear plants learns its LQR controllers together, despite liars.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.run,
    server.server,
    client.client,
    simulate.simulate,
    identify.identify,
    export.export,
    sweep.sweep,
    reproduce.reproduce,
    report.report,
    status.status,
    mode.mode,
    remove.remove,
    backup.backup,
    certs.certs,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"fleetlqr {version('fleetlqr')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    _prepare_process()
    start_logging()
    try:
        with errors_as_statuses():
            app(prog_name="fleetlqr")
    except SystemExit as end:
        if end.code != _INTERRUPTED:
            raise
        sys.exit("interrupted")


def _prepare_process() -> None:
    os.environ.update(ONE_THREAD | dict(os.environ))
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    outlive_readers()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
