from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.protocol import limits


def certs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the files.")],
    clients: Annotated[
        int,
        typer.Option(
            min=0, max=limits.CLIENTS, metavar="N", help="Issue plant-000 and so on, N in all."
        ),
    ] = 0,
    client: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Issue this client. May repeat.")
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_IP", help="How clients reach the server, besides loopback. May repeat."
        ),
    ] = None,
) -> None:
    """Issue certificates for mutual TLS. Run again, it adds clients."""
    from fleetlqr.tls.authority import issue
    from fleetlqr.tls.credentials import AUTHORITY, SERVER

    names = [*(f"plant-{index:03}" for index in range(clients)), *(client or ())]
    issued = issue(folder, names, host or ())
    new = [name for name in issued if name not in (AUTHORITY, SERVER)]
    print(f"Certificates in {folder}")
    print(f"  authority  {'issued' if AUTHORITY in issued else 'kept'}")
    print(f"  server     {'issued' if SERVER in issued else 'kept'}")
    print(f"  clients    {len(new)} issued, {len(set(names)) - len(new)} kept")
    print("The server needs ca.crt, server.crt and server.key.")
    print("A client needs ca.crt, NAME.crt and NAME.key.")
    print("Give ca.key to neither: whoever holds it can be any number of clients.")
