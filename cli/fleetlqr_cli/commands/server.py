import asyncio
from pathlib import Path
from typing import Annotated

import typer

from fleetlqr_cli.arguments import options
from fleetlqr_cli.output.terminal import FederationProgress, progress


def server(
    scenario_file: options.ScenarioFile = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen. Port 0 takes a free one.")
    ] = options.DEFAULT_ADDRESS,
    out: options.Out = Path("runs/server"),
    overrides: options.Overrides = None,
    states: Annotated[int | None, typer.Option(help="Real plants: length of the state.")] = None,
    inputs: Annotated[int | None, typer.Option(help="Real plants: length of the input.")] = None,
    lags: Annotated[
        int | None, typer.Option(metavar="N", help="Real plants: past steps in the models.")
    ] = None,
    clients: Annotated[int | None, typer.Option(help="Real plants: how many to expect.")] = None,
    period: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Refuse other sample periods.")
    ] = None,
    certs: options.Certs = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow an address beyond loopback without TLS.")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Run the server alone. Started again on the same DIR, it resumes."""
    from fleetlqr.storage.run_folder import claim
    from fleetlqr.tls.transport import Address
    from fleetlqr_cli.output.ending import present
    from fleetlqr_server.network.lifetime import Listener, serve

    fleet = {
        "states": states,
        "inputs": inputs,
        "lags": lags or None,
        "clients": clients,
        "period": period,
    }
    flags = {f"fleet.{key}": value for key, value in fleet.items()}
    scenario = options.read_scenario(scenario_file, overrides, flags)
    listener = Listener(Address.parse(listen), certs, insecure)
    with claim(out, overwrite=overwrite, resumable=True) as folder:
        with progress() as show:
            observe = FederationProgress(show)
            summary = asyncio.run(serve(scenario, folder, listener, observe=observe))
        present(summary, out)
