"""A fleet member that runs inside the user's own control loop. docs/python.md has examples."""

from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.model import Model, checked_period
from fleetlqr.storage.prior import read_prior
from fleetlqr.tls.transport import Address
from fleetlqr_client.attacks import chosen_tactic
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.live.pilot import Orders, Pilot
from fleetlqr_client.live.session import Session
from fleetlqr_client.live.status import Status
from fleetlqr_client.live.stepping.frame import Limits, checked_task
from fleetlqr_client.live.stepping.regulator import Regulator

_NAMELESS = "plant"


class Controller:
    """Make one with `Controller.connect`, and call it from one thread."""

    def __init__(self, pilot: Pilot, session: Session, period: float | None, wait: bool) -> None:
        self._pilot, self._session, self._period, self._wait = pilot, session, period, wait
        self._regulator = pilot.regulator
        self._spent: Orders | None = None  # the last orders for which a review was asked
        self._trips = 0

    @classmethod
    def connect(
        cls,
        address: str | None,
        *,
        name: str | None = None,
        Q: ArrayLike,
        R: ArrayLike,
        K0: ArrayLike,
        wait: bool = False,
        lags: int = 0,
        input_limits: Limits | None = None,
        state_limits: Limits | None = None,
        max_dither: ArrayLike | None = None,
        operating_state: ArrayLike | None = None,
        operating_input: ArrayLike | None = None,
        period: float | None = None,
        certs: str | Path | None = None,
        state: str | Path | None = None,
        prior: str | Path | None = None,
        give_up: float = 120.0,
        seed: int | None = None,
        attack: str | None = None,
        strength: float | None = None,
    ) -> Self:
        """Join the server at HOST:PORT, or keep trying in the background if it is not there yet.
        With None for the address, learn alone and without end.

        K0 must stabilise the plant, with u = operating_input + K0 (x − operating_state).
        Raises InputError for a bad argument, and when the server refuses this client.
        """
        task, frame = checked_task(
            Q, R, K0, lags, operating_state, operating_input, input_limits, state_limits, max_dither
        )
        tactic = None
        if attack is not None:
            # Pydantic would add a fifth to the memory of every other controller.
            from fleetlqr.scenario.loading import from_table

            keys = {"adversary.attack": attack, "adversary.strength": strength}
            tactic = chosen_tactic(from_table({}, keys).adversary)
        period = checked_period(period)
        clusters = None if prior is None else read_prior(Path(prior), task.dimensions, period)
        folder, endpoint = None if state is None else Path(state), None
        if address is not None:
            if name is None:
                raise InputError("a plant needs a name to join a server under: pass name=")
            endpoint = Endpoint(
                Address.parse(address), None if certs is None else Path(certs), folder, give_up
            )
        name = _NAMELESS if name is None else name
        dither_rng, attack_rng = np.random.default_rng(seed).spawn(2)
        file = None if folder is None else StateFile(folder, name)
        regulator = Regulator(task, frame, dither_rng)
        pilot = Pilot(name, task, regulator, attack_rng, tactic, file, clusters)
        if endpoint is None:
            pilot.stand()
        session = Session(pilot, endpoint, name, task.dimensions, period)
        session.wait_for_first_try()
        if session.error is not None:
            raise session.error
        return cls(pilot, session, period, wait)

    def step(
        self,
        state: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        setpoint: ArrayLike | None = None,
    ) -> Array:
        """The input that takes this state to `setpoint`, or else to the operating state.

        Call it once a sample. It learns from the last input that it returned, unless `applied` says
        what the plant really got. A bad argument raises InputError, and nothing is learnt from it
        or across it.
        """
        regulator, pilot, session = self._regulator, self._pilot, self._session
        x, target = regulator.read(state, applied, setpoint)
        # Waiting one step after the report lets a single thread drive several plants in turn.
        if self._wait:
            session.wait_for(self._spent)
        orders = pilot.orders
        exploring = regulator.steps < orders.stage_end and not session.halted
        command = regulator.step(x, target, orders.law, exploring=exploring)
        due = regulator.steps >= orders.review_at or regulator.guard.trips > self._trips
        if due and self._spent is not orders:
            self._spent, self._trips = orders, regulator.guard.trips
            session.ask_for_review(awaited=self._wait)
        return command

    def reset(self) -> None:
        """A new episode begins: the next state does not follow from the last."""
        self._regulator.reset()

    @property
    def status(self) -> Status:
        """What it is doing and why, its measured cost beside K0's, and any warnings."""
        tripped, connected = self._regulator.guard.tripped, self._session.connected
        return Status.of(self._pilot.monitor.condition, tripped=tripped, connected=connected)

    @property
    def finished(self) -> bool:
        """Whether learning is over, done or given up. `step` goes on working, without exploring.

        In a standing fleet, and alone, it never is.
        """
        return not self._pilot.standing and (self._pilot.finished or self._session.halted)

    @property
    def gain(self) -> Array:
        """The gain in force, for the lagged state: u = ū + gain (s − s̄) about an equilibrium."""
        law = self._pilot.orders.law
        return np.array(law.K0 if self._regulator.guard.tripped else law.control.gain[0])

    @property
    def model(self) -> Model | None:
        """The latest estimate of the dynamics of the lagged state, once there is one."""
        law = self._pilot.orders.law
        if np.isnan(estimate := law.control.estimate[0]).any():
            return None
        return Model(*lqr.split(law.dimensions.completed(estimate)), self._period)

    def close(self) -> None:
        """Leave the fleet. If the controller had to give up on its server, raise the cause."""
        self._session.close()
        error, self._session.error = self._session.error, None
        if error is not None:
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        if kind is None:
            self.close()
        else:
            self._session.close()
