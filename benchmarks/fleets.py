"""Fleets for benchmarks and tests, as scenario overrides."""

import numpy as np

from fleetlqr.truth import families


def tables(models, count=None):
    states = len(models[0])
    sized = {} if count is None else {"count": count}
    return {
        "fleet.cluster": [
            {"A": model[:, :states].tolist(), "B": model[:, states:].tolist(), **sized}
            for model in models
        ]
    }


def unicycles(kinds, count=None):
    """Headings 45 degrees apart, as in the reference fleet, or spread over the circle if many."""
    turn = min(45.0, 360 / kinds)
    speeds = (1.0, 1.0, 0.8)
    return tables([families.unicycle(speeds[n % 3], turn * n) for n in range(kinds)], count)


def random_fleet(states, inputs, radius, seed, kinds=3, count=None):
    """Gaussian A, scaled to the given spectral radius, and Gaussian B."""
    rng, models = np.random.default_rng([states, inputs, seed]), []
    for _ in range(kinds):
        A = rng.standard_normal((states, states))
        A *= radius / np.abs(np.linalg.eigvals(A)).max()
        models.append(np.hstack([A, rng.standard_normal((states, inputs)) / np.sqrt(states)]))
    return tables(models, count)


def in_other_units(state_scale=1000.0, input_scale=0.01):
    """The reference fleet with every state and input multiplied by these factors."""
    columns = np.array([1, 1, 1, state_scale / input_scale, state_scale / input_scale])
    return tables([model * columns for model in families.FAMILIES["unicycle"]()]) | {
        "fleet.noise": 0.1 * state_scale,
        "fleet.Q": (np.eye(3) / state_scale**2).tolist(),
        "fleet.R": (np.eye(2) / input_scale**2).tolist(),
    }
