"""The built-in plants, each as [A B]."""

from collections.abc import Callable, Sequence

import numpy as np

from fleetlqr.maths.arrays import Array


def unicycle(speed: float, heading_degrees: float) -> Array:
    """State: two positions and the heading. Input: speed and turn rate. Euler step 0.1."""
    sin, cos = np.sin(np.radians(heading_degrees)), np.cos(np.radians(heading_degrees))
    rates = [[0, 0, -speed * sin, cos, 0], [0, 0, speed * cos, sin, 0], [0, 0, 0, 0, 1]]
    return _euler(rates, 0.1)


def cartpole(cart: float, pole: float, length: float) -> Array:
    """State: position, speed, angle, rate. Input: force. Gravity 1, Euler step 0.25."""
    rates = [
        [0, 1, 0, 0, 0],
        [0, 0, -pole / cart, 0, 1 / cart],
        [0, 0, 0, 1, 0],
        [0, 0, (cart + pole) / (cart * length), 0, -1 / (cart * length)],
    ]
    return _euler(rates, 0.25)


def _euler(rates: Sequence[object], step: float) -> Array:
    model: Array = step * np.asarray(rates, dtype=float)
    model += np.eye(len(model), model.shape[1])
    return model


_UNICYCLES = ((1.0, 0.0), (1.0, 45.0), (0.8, 90.0))
_CARTPOLES = (
    (0.4, 1.0, 1.0),
    (1.6, 1.3, 0.3),
    (1.3, 0.7, 0.65),
    (0.2, 0.055, 1.36),
    (0.2, 0.47, 1.825),
)

FAMILIES: dict[str, Callable[[], list[Array]]] = {
    "unicycle": lambda: [unicycle(*point) for point in _UNICYCLES],
    "cartpole": lambda: [cartpole(*build) for build in _CARTPOLES],
}
