"""The reference fleet's unicycles as `Controller`s of a standing fleet, one on line at a time."""

import numpy as np

from bench_fleet import BenchFleet
from fleetlqr.maths import lqr
from fleetlqr.truth.families import FAMILIES

KINDS = np.array(FAMILIES["unicycle"]())
Q, R, NOISE = np.eye(3), np.eye(2), 0.1
BEST, TIMID = (lqr.design(KINDS, Q, factor * R) for factor in (1, 100))
PRICES = lqr.input_weight(KINDS, BEST.P, R)
SHIFT = 3200


class Unicycle:
    def __init__(self, fleet, name, kind, seed, K0=None, **options):
        self.kind, self._fleet, self._x = kind, fleet, np.zeros(3)
        self._rng = np.random.default_rng([*seed, 0])
        K0 = TIMID.K[kind] if K0 is None else K0
        self.controller = fleet.connect(name, Q, R, K0, [*seed, 1], **options)

    def regret(self, steps):
        """Play on, and give Σ (u − K* x)ᵀ (R + Bᵀ P B) (u − K* x) over these steps."""
        model, rows = KINDS[self.kind], np.empty((steps, 5))
        for row, noise in zip(rows, NOISE * self._rng.standard_normal((steps, 3)), strict=True):
            row[:3], row[3:] = self._x, self.controller.step(self._x)
            self._x = model @ row + noise
            self._fleet.exchange()
        excess = rows[:, 3:] - rows[:, :3] @ BEST.K[self.kind].T
        return np.vecdot(excess @ PRICES[self.kind], excess).sum()


def veteran_fleet(seed, per_kind=20, liars=0.0, attack=None):
    """Each member has played one shift, in a random order. Liars stay on line, and at the
    end report three times more, each time against the latest clusters.
    """
    fleet = BenchFleet(3, 2, None, 0, None)
    lying = []
    for index in np.random.default_rng(seed).permutation(3 * per_kind).tolist():
        name, lies = f"member-{index}", index // 3 < round(liars * per_kind)
        plant = Unicycle(fleet, name, index % 3, [seed, index], attack=attack if lies else None)
        plant.regret(SHIFT)
        if lies:
            lying.append(name)
            fleet.report(name)
        else:
            fleet.close(name)
    for name in lying * 3:
        fleet.report(name)
    return fleet
