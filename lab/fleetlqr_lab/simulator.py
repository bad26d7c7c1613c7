"""A whole federation in one process: the same coordinator and learner, with no sockets."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from fleetlqr.aggregation import Rule
from fleetlqr.protocol.messages import Broadcast, Finish, Plan
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import require_horizon, setup_of, warn_of, with_rule
from fleetlqr.storage.run_folder import claim
from fleetlqr.truth.fleet import Fleet, Member
from fleetlqr_client.attacks import Attack
from fleetlqr_client.simulation.lockstep import SimulatedClients
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning
from fleetlqr_lab.baselines.idealised import simulated_estimator
from fleetlqr_lab.trace import Trace
from fleetlqr_server.estimation.interface import Estimator
from fleetlqr_server.federation import Federation, RoundObserver
from fleetlqr_server.rounds.events import Send


class _Clock:
    """Real time, so that rounds can be timed, except that waiting takes none."""

    def __init__(self) -> None:
        self._skipped = 0.0

    def __call__(self) -> float:
        return time.perf_counter() + self._skipped

    def skip_to(self, moment: float) -> None:
        self._skipped += max(0.0, moment - self())


def simulate(
    scenario: Scenario,
    *,
    rule: Rule | None = None,
    attack: Attack | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    trace: bool = False,
) -> dict[str, Any]:
    """Run a federation in this process, and return an entry of `runs` in summary.json.

    Parameters
    ----------
    scenario
        From `load_scenario`.
    rule, attack
        A function or a class of your own, in place of the one that the scenario names.
    out
        A folder for summary.json and report.html.
    overwrite
        Whether to replace an earlier run in it.
    trace
        Whether to write trace.csv there too.
    """
    warn_of([scenario := with_rule(scenario, rule)])
    Trace.check_folder(out, wanted=trace)
    if out is None:
        return simulate_quietly(scenario, rule=rule, attack=attack)
    from fleetlqr_lab.report.page import add_report

    with claim(Path(out), overwrite=overwrite) as folder:
        with Trace.kept_in(folder.path, wanted=trace) as on_round:
            result = simulate_quietly(scenario, rule=rule, attack=attack, on_round=on_round)
            folder.make_room()
        folder.write_summary(scenario.as_dict(), [result])
        add_report(folder.path)
    return result


def simulate_quietly(
    scenario: Scenario,
    *,
    rule: Rule | None = None,
    attack: Attack | None = None,
    on_round: RoundObserver | None = None,
) -> dict[str, Any]:
    """For one of many runs, whose keys have been warned of together. With a `rule`, the scenario
    must come from `with_rule`."""
    require_horizon(scenario)
    estimator = simulated_estimator(setup_of(scenario), Fleet(scenario).members(), rule)
    return simulate_with(scenario, estimator, attack, on_round=on_round)


def simulate_with(
    scenario: Scenario,
    estimator: Estimator,
    attack: Attack | None = None,
    tuning: Tuning = DEFAULT_TUNING,
    on_round: RoundObserver | None = None,
) -> dict[str, Any]:
    members, clock = Fleet(scenario).members(), _Clock()
    federation = Federation(setup_of(scenario), estimator, clock, on_round=on_round)
    clients = SimulatedClients(scenario, members, federation.welcome, attack, tuning)
    for member in members:
        federation.join(member.name)
    # The matrices are small: more threads only get in each other's way.
    with _THREADS.limit(limits=1):
        while not federation.coordinator.over:
            clock.skip_to(federation.coordinator.due)
            if sends := list(federation.advance()):
                _exchange(sends, members, clients, federation)
    return federation.summary()


def _exchange(
    sends: Sequence[Send],
    members: Sequence[Member],
    clients: SimulatedClients,
    federation: Federation,
) -> None:
    if isinstance(broadcast := sends[0].message, Broadcast):
        for member, update in zip(members, clients.answer(broadcast), strict=True):
            federation.receive(member.name, update)
        return
    instructions = {
        name: send.message
        for send in sends
        if isinstance(send.message, Plan | Finish)
        for name in send.names
    }
    answers = clients.follow([instructions[member.name] for member in members])
    for member, replies in zip(members, answers, strict=True):
        for reply in replies:
            federation.receive(member.name, reply)


_THREADS = ThreadpoolController()
