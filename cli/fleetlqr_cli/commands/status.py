import asyncio
import json
from typing import Annotated

import typer

from fleetlqr.errors import InputError
from fleetlqr_cli.arguments import options


def status(
    server: options.Server = options.DEFAULT_ADDRESS,
    certs: options.Certs = None,
    name: Annotated[
        str | None, typer.Option(metavar="CLIENT", help="With --certs: the certificate to show.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every member.")] = False,
) -> None:
    """Show a running server's epoch, round, members, modes, clusters and rejected messages."""
    from fleetlqr.tls.transport import Address, client_credentials
    from fleetlqr_cli.output.status import describe, fetch

    address = Address.parse(server)
    if (certs is None) != (name is None):
        raise InputError("--certs and --name go together: an observer's or a client's name")
    credentials = None if name is None else client_credentials(certs, name)
    snapshot = asyncio.run(fetch(address, credentials))
    print(json.dumps(snapshot, allow_nan=False) if as_json else "\n".join(describe(snapshot)))
