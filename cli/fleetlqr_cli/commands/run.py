import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fleetlqr_cli.arguments import options
from fleetlqr_cli.output.terminal import FederationProgress, progress

if TYPE_CHECKING:
    from fleetlqr.scenario.keys import Scenario
    from fleetlqr.storage.run_folder import RunFolder
    from fleetlqr_server.federation import Federation


def run(
    scenario_file: options.ScenarioFile = None,
    out: options.Out = Path("runs/run"),
    overrides: options.Overrides = None,
    processes: Annotated[
        int | None,
        typer.Option(min=1, max=256, help="Client processes. Default: one per core, 2 to 8."),
    ] = None,
    overwrite: options.Overwrite = False,
    web: options.Web = None,
    web_url: options.WebUrl = None,
    insecure: options.Insecure = False,
) -> None:
    """Run a whole federation on this machine: a server and client processes, over gRPC."""
    from fleetlqr.scenario.resolution import require_horizon
    from fleetlqr.storage.run_folder import claim
    from fleetlqr_cli.output.ending import present
    from fleetlqr_client.attacks import check_fit_for_network
    from fleetlqr_lab.web.feeder import watched

    scenario = options.read_scenario(scenario_file, overrides)
    require_horizon(scenario)
    check_fit_for_network(scenario.adversary)
    site = options.site_of(web, web_url, out, insecure=insecure)

    async def job(folder: "RunFolder") -> dict[str, Any]:
        with progress() as show:
            async with watched(site, FederationProgress(show)) as observe:
                return await _federate(scenario, folder, processes, observe)

    with claim(out, overwrite=overwrite) as folder:
        present(asyncio.run(job(folder)), out)


async def _federate(
    scenario: "Scenario",
    folder: "RunFolder",
    count: int | None,
    observe: Callable[["Federation"], None],
) -> dict[str, Any]:
    from fleetlqr.tls.transport import Address
    from fleetlqr.truth.fleet import Fleet
    from fleetlqr_cli.processes import ClientProcesses, default_count
    from fleetlqr_server.network.lifetime import serve
    from fleetlqr_server.network.listener import Listener

    plants, children = Fleet(scenario).size, ClientProcesses()
    count = min(count or default_count(), plants)
    server = asyncio.create_task(
        serve(
            scenario,
            folder,
            Listener(Address("127.0.0.1", 0)),
            on_listening=lambda address: children.start(scenario, address, plants, count),
            observe=observe,
        )
    )
    watcher = asyncio.create_task(children.watch())
    try:
        await asyncio.wait([server, watcher], return_when=asyncio.FIRST_COMPLETED)
        if not server.done():
            watcher.result()
        return server.result()
    finally:
        children.stop()
        server.cancel()
        watcher.cancel()
        await asyncio.wait([server, watcher])
