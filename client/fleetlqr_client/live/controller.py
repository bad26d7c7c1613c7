"""A fleet member that runs inside the user's own control loop. api.md has examples."""

from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.model import Model, checked_period
from fleetlqr.protocol.conditions import Mode
from fleetlqr.storage.prior import read_prior
from fleetlqr.tls.transport import Address
from fleetlqr_client.attacks import Attack
from fleetlqr_client.attacks.attacker import Attacker
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.live.background import BackgroundLearner, Orders
from fleetlqr_client.live.frame import Limits, checked_task, folder, generator
from fleetlqr_client.live.regulator import Regulator
from fleetlqr_client.live.session import Session
from fleetlqr_client.live.status import Status

_NAMELESS = "plant"


class Controller:
    """Adds a learnt, supervised correction to your own control loop.

    Make one with `Controller.connect`, and call it from one thread. It is a context manager.
    """

    def __init__(
        self, learner: BackgroundLearner, session: Session, period: float | None, wait: bool
    ) -> None:
        self._learner, self._session, self._period, self._wait = learner, session, period, wait
        self._regulator = learner.regulator
        self._spent: Orders | None = None  # the last orders for which a review was asked
        self._fallbacks = 0  # the supervisor's, at that time

    @classmethod
    def connect(
        cls,
        address: str | None,
        *,
        name: str | None = None,
        Q: ArrayLike,
        R: ArrayLike,
        K0: ArrayLike | None = None,
        wait: bool = False,
        lags: int = 0,
        input_limits: Limits | None = None,
        state_limits: Limits | None = None,
        max_dither: ArrayLike | None = None,
        max_correction: ArrayLike | None = None,
        disturbances: int = 0,
        operating_state: ArrayLike | None = None,
        operating_input: ArrayLike | None = None,
        period: float | None = None,
        certs: str | Path | None = None,
        state: str | Path | None = None,
        prior: str | Path | None = None,
        give_up: float = 120.0,
        seed: int | None = None,
        attack: Attack | str | None = None,
        strength: float | None = None,
    ) -> Self:
        """Join a fleet, or learn alone.

        The baseline must hold the plant by itself. If the server is not there yet, this returns and
        goes on trying in the background. It raises InputError for a bad argument, and when the
        server refuses this client.

        Parameters
        ----------
        address
            The server, as HOST:PORT. With None, the plant learns alone and without end.
        name
            A name that is unique in the fleet. It is needed with a server, and where controllers
            share a `state` folder.
        Q, R
            The cost matrices of the error and of the input. They also give the sizes.
        K0
            A gain that stabilises the plant, for steps that bring no `baseline`. Control is u = K
            x.
        wait
            Whether `step` waits for the learner and the server. Hardware must not wait. A simulator
            should, or it outruns them. One thread may drive several waiting controllers in turn.
        lags
            The most past steps that the model may use, for delays, noisy sensors and hidden states.
            It must equal the server's `--lags`.
        input_limits
            (lowest, highest), as numbers or vectors. Inputs are clipped, and learning uses the
            clipped value.
        state_limits
            (lowest, highest): a box near whose sides the correction fades out.
        max_dither
            The most that the test signal adds to an input, as a number or a vector.
        max_correction
            The most that is ever added to an input, test signal included, as a number or a vector.
        disturbances
            How many measured signals act on the plant and cannot be commanded.
        operating_state, operating_input
            An equilibrium, roughly; zero by default. K0 is played as u = operating_input + K0 (x −
            setpoint).
        period
            The seconds between steps, for the server to check and for `model`.
        certs
            A folder from `fleetlqr certs`, for mutual TLS. Renewed files are taken up.
        state
            A folder in which it saves what it has learnt, and from which it resumes. With another
            Q, R or K0 it keeps its data and proves its gain again. With another `period` it starts
            afresh. Other sizes, `lags` or `disturbances` are refused.
        prior
            A folder of earlier results, whose clusters it starts from.
        give_up
            The seconds for which it tries without a server. A member of a standing fleet never
            gives up.
        seed
            Seeds the test signal, which is otherwise random.
        attack, strength
            Lie to the server with this built-in attack or one of your own, at this strength.
        """
        task, frame = checked_task(
            Q,
            R,
            K0,
            lags,
            operating_state=operating_state,
            operating_input=operating_input,
            input_limits=input_limits,
            state_limits=state_limits,
            max_dither=max_dither,
            max_correction=max_correction,
            disturbances=disturbances,
        )
        attacker = None
        if attack is not None:
            if disturbances:
                raise InputError("attacks are for plants without disturbances; leave one out")
            # Pydantic would add a fifth to the memory of every other controller.
            from fleetlqr.scenario.loading import from_table

            attacker = Attacker(from_table({}, {"adversary.strength": strength}).adversary, attack)
        period = checked_period(period)
        prior, state, endpoint = folder("prior", prior), folder("state", state), None
        clusters = None if prior is None else read_prior(prior, task.dimensions, period)
        if address is not None:
            if name is None:
                raise InputError("a plant needs a name to join a server under: pass name=")
            endpoint = Endpoint(Address.parse(address), folder("certs", certs), state, give_up)
        name = _NAMELESS if name is None else name
        dither_rng, attack_rng = generator(seed).spawn(2)
        file = None if state is None else StateFile(state, name, period)
        regulator = Regulator(task, frame, dither_rng)
        if file is not None and endpoint is not None:
            regulator.ordered_mode = file.mode
        learner = BackgroundLearner(name, task, regulator, attack_rng, attacker, file, clusters)
        if endpoint is None:
            learner.stand()
        session = Session(learner, endpoint, name, task.dimensions, period)
        session.wait_for_first_try()
        if session.error is not None:
            raise session.error
        return cls(learner, session, period, wait)

    def step(
        self,
        state: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        setpoint: ArrayLike | None = None,
        baseline: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
    ) -> Array:
        """Give the input for this sample: the baseline plus a bounded correction.

        Call it once a sample. A bad argument raises InputError, and nothing is learnt from it or
        across it.

        Parameters
        ----------
        state
            The measurement.
        applied
            What the plant really got in the last step, if that was not the input returned.
        setpoint
            Where the state should be; by default the operating state. A new one needs no `reset`.
        baseline
            The input that your own controller would give now. It wins over K0.
        disturbance
            The measured disturbances, if `connect` was told of any.
        """
        regulator, learner, session = self._regulator, self._learner, self._session
        sample = regulator.read(state, applied, setpoint, baseline, disturbance)
        # Waiting one step after the report lets a single thread drive several plants in turn.
        if self._wait:
            session.wait_for(self._spent)
        orders = learner.orders
        exploring = regulator.steps < orders.stage_end and not session.halted
        command = regulator.step(sample, orders.law, exploring=exploring)
        fallbacks = regulator.supervisor.trials.fallbacks
        due = regulator.steps >= orders.review_at or fallbacks > self._fallbacks
        if due and self._spent is not orders:
            self._spent, self._fallbacks = orders, fallbacks
            session.ask_for_review(awaited=self._wait)
        return command

    def reset(self) -> None:
        """A new episode begins: the next state does not follow from the last."""
        self._regulator.reset()

    @property
    def status(self) -> Status:
        """What it is doing and why, its measured cost beside the baseline's, and any warnings."""
        return self._learner.monitor.status(connected=self._session.connected)

    @property
    def mode(self) -> str:
        """The stop button. Any thread may set it, and it is in force from the next step.

        "learn" is the default, "freeze" has no test signal and no new gain, and "baseline" has no
        correction. If the operator has set a more cautious mode, that holds: see `status.mode`.
        """
        return self._regulator.own_mode.value

    @mode.setter
    def mode(self, mode: str) -> None:
        self._regulator.own_mode = Mode.checked(mode)

    @property
    def finished(self) -> bool:
        """Whether learning is over, done or given up. `step` goes on working, without exploring.

        In a standing fleet, and alone, it never is.
        """
        return not self._learner.standing and (self._learner.finished or self._session.halted)

    @property
    def gain(self) -> Array | None:
        """The total gain for the lagged state s, in u = ū + gain (s − s̄), while the correction is
        within its authority. It is K0 during a fallback, and None under `baseline=`.
        """
        gain, task = self._regulator.gain(self._learner.orders.law), self._learner.task
        return None if gain is None else gain[:, task.commanded(task.lags)[: -len(task.R)]]

    @property
    def model(self) -> Model | None:
        """The latest estimate of how the inputs move the lagged state, once there is one."""
        law, task = self._learner.orders.law, self._learner.task
        if law is None or np.isnan(estimate := law.proposal.estimate[0]).any():
            return None
        layout = task.dimensions._replace(inputs=len(task.R))
        model = layout.completed(estimate[:, task.commanded(task.lags)])
        return Model(*lqr.split(model), self._period)

    def close(self) -> None:
        """Leave the fleet. If the controller had to give up on its server, raise the cause.

        `step` goes on working, with its correction and without exploring.
        """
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
