"""One plant's control, arranged so that a step takes as few NumPy calls as possible.

It avoids matrix products and random draws, which release the interpreter lock: the network thread
could then hold a step up for milliseconds.
"""

from collections.abc import Iterator
from operator import mul

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.learning.control import Control

# An episode may start far out. The guard then allows this multiple of its first cost-to-go.
_EPISODE_MARGIN = 4.0
_DRAWS = 512


class Law:
    def __init__(self, control: Control, rng: np.random.Generator) -> None:
        self.control = control
        self._matrix = np.concatenate([control.guard[0], control.gain[0]])
        self._dither = _dither(control.dither[0], rng)
        self._ceiling = 1.0
        self._tripped = False

    def input(self, x: Array, *, exploring: bool, starting: bool) -> Array | None:
        """None once the guard has tripped."""
        products = np.add.reduce(self._matrix * x, 1)
        level = sum(map(mul, x.tolist(), products.tolist()))
        if starting:
            self._ceiling = max(self._ceiling, _EPISODE_MARGIN * level)
        self._tripped |= level >= self._ceiling
        if self._tripped:
            return None
        u: Array = products[len(x) :]
        return u + next(self._dither) if exploring else u


def _dither(scale: Array, rng: np.random.Generator) -> Iterator[Array]:
    while True:
        yield from rng.standard_normal((_DRAWS, len(scale))) @ scale.T
