"""A fleet member that runs inside the user's own control loop. docs/python.md has examples."""

from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, checked
from fleetlqr.maths.model import Model, checked_period
from fleetlqr.scenario.loading import from_table
from fleetlqr.tls.transport import Address
from fleetlqr_client.attacks import chosen_tactic
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.learning.control import Task
from fleetlqr_client.live.frame import Frame, vector
from fleetlqr_client.live.law import Law
from fleetlqr_client.live.pilot import Orders, Pilot
from fleetlqr_client.live.session import Session


class Controller:
    """Make one with `Controller.connect`, and call it from one thread."""

    def __init__(
        self,
        task: Task,
        frame: Frame,
        pilot: Pilot,
        session: Session,
        rng: np.random.Generator,
        period: float | None,
        wait: bool,
    ) -> None:
        self._task, self._frame, self._pilot, self._session = task, frame, pilot, session
        self._rng, self._period, self._wait = rng, period, wait
        self._previous: tuple[Array, Array] | None = None
        self._reported: Orders | None = None
        self._law: Law | None = None

    @classmethod
    def connect(
        cls,
        address: str,
        *,
        name: str,
        Q: ArrayLike,
        R: ArrayLike,
        K0: ArrayLike,
        wait: bool = False,
        input_limits: tuple[ArrayLike, ArrayLike] | None = None,
        operating_state: ArrayLike | None = None,
        operating_input: ArrayLike | None = None,
        period: float | None = None,
        certs: str | Path | None = None,
        state: str | Path | None = None,
        give_up: float = 120.0,
        seed: int | None = None,
        attack: str | None = None,
        strength: float | None = None,
    ) -> Self:
        """Join the server at HOST:PORT, or keep trying in the background if it is not there yet.

        K0 must stabilise the plant, with u = operating_input + K0 (x − operating_state).
        Raises InputError for a bad argument, and when the server refuses this client.
        """
        first_gain = checked("K0", K0, (None, None))
        inputs, states = first_gain.shape
        try:
            task = Task(
                lqr.checked_weight("Q", Q, states, definite=False),
                lqr.checked_weight("R", R, inputs, definite=True),
                first_gain[None],
            )
        except InputError as error:
            raise InputError(f"{error} (K0 is {inputs} inputs by {states} states)") from None
        frame = Frame.of(task.dimensions, operating_state, operating_input, input_limits)
        tactic = None
        if attack is not None:
            keys = {"adversary.attack": attack, "adversary.strength": strength}
            tactic = chosen_tactic(from_table({}, keys).adversary)
        folder = None if state is None else Path(state)
        endpoint = Endpoint(
            Address.parse(address), None if certs is None else Path(certs), folder, give_up
        )
        dither_rng, attack_rng = np.random.default_rng(seed).spawn(2)
        pilot = Pilot(task, attack_rng, tactic, None if folder is None else StateFile(folder, name))
        session = Session(pilot, endpoint, name, task.dimensions, checked_period(period))
        session.wait_for_first_try()
        if session.error is not None:
            raise session.error
        return cls(task, frame, pilot, session, dither_rng, period, wait)

    def step(self, state: ArrayLike, *, applied: ArrayLike | None = None) -> Array:
        """The input for this state. Call it once a sample.

        It learns from the last input that it returned, unless `applied` says what the plant really
        got. A bad argument raises InputError, and nothing is learnt from it or across it.
        """
        frame, pilot = self._frame, self._pilot
        previous, self._previous = self._previous, None
        x = vector("state", state, len(frame.state)) - frame.state
        if applied is not None:
            given = vector("applied", applied, len(frame.input)) - frame.input
            previous = previous and (previous[0], given)
        # Waiting one step after the report lets a single thread drive several plants in turn.
        if self._wait and self._reported is pilot.orders and not pilot.finished:
            self._session.wait_for_orders(self._reported)
        if previous is not None:
            pilot.recorder.add(*previous, x)
        orders = pilot.orders
        u, command = frame.limited(self._feedback(orders, x, starting=previous is None))
        self._previous = x, u
        if pilot.recorder.steps >= orders.report_at and self._reported is not orders:
            self._reported = orders
            self._session.nudge()
        return command

    def _feedback(self, orders: Orders, x: Array, *, starting: bool) -> Array:
        control, pilot = orders.control, self._pilot
        if self._law is None or self._law.control is not control:
            self._law = Law(control, self._rng)
        exploring = pilot.recorder.steps < orders.explore_until and not self._session.ended
        u = self._law.input(x, exploring=exploring, starting=starting)
        if u is None:
            pilot.tripped = control
            return np.asarray(self._task.K0[0] @ x)
        return u

    def reset(self) -> None:
        """A new episode begins: the next state does not follow from the last."""
        self._previous = None

    @property
    def finished(self) -> bool:
        """Whether learning is over, done or given up. `step` goes on working, without exploring."""
        return self._pilot.finished or self._session.ended

    @property
    def gain(self) -> Array:
        """The gain in force: u = operating_input + gain (x − operating_state)."""
        control = self._pilot.orders.control
        return np.array((self._task.K0 if self._pilot.tripped is control else control.gain)[0])

    @property
    def model(self) -> Model | None:
        """The latest estimate of the dynamics about the operating point, once there is one."""
        estimate = self._pilot.orders.control.estimate[0]
        return None if np.isnan(estimate).any() else Model(*lqr.split(estimate), self._period)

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
