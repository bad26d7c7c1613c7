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
    observer: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Issue one for `status`, that cannot join. May repeat."),
    ] = None,
    revoke: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Shut out every key of this name so far. May repeat."),
    ] = None,
    renew: Annotated[
        bool, typer.Option("--renew", help="Give all certificates new dates. The keys stay.")
    ] = False,
) -> None:
    """Issue certificates for mutual TLS. Run again, it adds, renews or revokes them."""
    from fleetlqr.tls import authority, revocations
    from fleetlqr.tls.credentials import AUTHORITY, SERVER

    if revoke or renew:
        authority.checked_request(client or (), host or (), observer or ())
    if revoke:
        revocations.revoke(folder, revoke)
        print(f"Revoked: {', '.join(revoke)}. --client NAME issues a new key.")
        print(f"A server obeys within a second, once {revocations.REVOKED} is in its --certs.")
    if renew:
        print(f"Renewed {len(authority.renew(folder))} certificates, with the same keys.")
        print("Copy ca.crt and its own .crt to each machine, in any order. Nothing need restart.")
    if (revoke or renew) and not (clients or client or observer or host):
        return
    # A retired name gets a new key only when it is asked for by name.
    retired = revocations.read_revocations(folder) if folder.is_dir() else {}
    numbered = [name for index in range(clients) if (name := f"plant-{index:03}") not in retired]
    issued = authority.issue(folder, [*numbered, *(client or ())], host or (), observer or ())
    names = [*numbered, *(client or ()), *(observer or ())]
    new = [name for name in issued if name not in (AUTHORITY, SERVER)]
    print(f"Certificates in {folder}")
    print(f"  authority  {'issued' if AUTHORITY in issued else 'kept'}")
    print(f"  server     {'issued' if SERVER in issued else 'kept'}")
    print(f"  clients    {len(new)} issued, {len(set(names)) - len(new)} kept")
    print(f"The server needs ca.crt, server.crt{', revoked.json' * bool(retired)} and server.key.")
    print("A client needs ca.crt, NAME.crt and NAME.key.")
    print("Give ca.key to neither: whoever holds it can be any number of clients.")
