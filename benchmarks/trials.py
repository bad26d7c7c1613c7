"""Playing rigs under K0, under their reference, and as a fleet of `Controller`s."""

from typing import NamedTuple

import numpy as np

from bench_fleet import BenchFleet
from rigs.rig import FELL


class Score(NamedTuple):
    """From the true state, and from the input beyond the steady one."""

    whole: float
    last: float  # the mean cost over the last quarter
    peak: float  # of √(xᵀ Q x)
    falls: int


class Play:
    def __init__(self, rig, decide, reset=lambda: None):
        self._rig, self._decide, self._reset = rig, decide, reset
        self.states, self.inputs, self._falls = [], [], 0

    def step(self):
        rig = self._rig
        u = self._decide(rig.sense())
        self.states.append(rig.error.copy())
        self.inputs.append(u)
        if event := rig.apply(u):
            self._falls += event == FELL
            self._reset()

    def costs(self):
        """By step: of the state, and in all."""
        rig, x = self._rig, np.array(self.states)
        u = np.array(self.inputs) - _or_zero(rig.operating_input) - rig.steady_input
        state = np.vecdot(x @ rig.Q[: x.shape[1], : x.shape[1]], x)
        return state, state + np.vecdot(u @ rig.R, u)

    def score(self):
        state, cost = self.costs()
        return Score(cost.mean(), cost[-len(cost) // 4 :].mean(), state.max() ** 0.5, self._falls)


def _or_zero(point):
    return 0.0 if point is None else point


def fixed(case, plant, seed, *, reference):
    """The score of K0, or of the reference."""
    rig = case.make(plant, seed)
    law = rig.reference() if reference else lambda y: rig.K0 @ y
    lowest, highest = rig.input_limits or (-np.inf, np.inf)

    def decide(y):
        u = _or_zero(rig.operating_input) + law(y - _or_zero(rig.operating_state))
        return np.minimum(np.maximum(u, lowest), highest)

    play = Play(rig, decide)
    for _ in range(case.steps):
        play.step()
    return play.score()


class Trial:
    """A fleet of these plants of a case. `attacks` names an attack for each plant that lies."""

    def __init__(self, case, plants, seed, lags, attacks=None, **options):
        rigs = [case.make(plant, seed) for plant in plants]
        inputs, states = rigs[0].K0.shape
        clients = None if case.epochs is None else len(rigs)
        self._case, self.fleet = case, BenchFleet(states, inputs, clients, lags, case.epochs)
        self.controllers = [
            self.fleet.connect(
                f"plant-{plant:02}",
                *(rig.Q, rig.R, rig.K0),
                seed=[seed, plant, 1],
                attack=(attacks or {}).get(plant),
                operating_state=rig.operating_state,
                operating_input=rig.operating_input,
                input_limits=rig.input_limits,
                **options,
            )
            for plant, rig in zip(plants, rigs, strict=True)
        ]
        self.plays = [Play(r, c.step, c.reset) for r, c in zip(rigs, self.controllers, strict=True)]

    def run(self, steps=None):
        for _ in range(steps or self._case.steps):
            for play in self.plays:
                play.step()
            self.fleet.exchange()
        return [play.score() for play in self.plays]
