"""A linear recurrence over many steps, in a few matrix products."""

import numpy as np

from fleetlqr.maths.arrays import Array

# Blocks span about this many numbers: enough to keep BLAS busy, few enough to waste little work.
_BLOCK_WIDTH = 24


def scan(loop: Array, drive: Array) -> Array:
    """s[t] = loop · s[t-1] + drive[t] from s[-1] = 0. `drive` is spoilt, and free for reuse.

    `loop` is (plants, x, x); `drive` and the result are (plants, steps, x). Within a block of
    steps the solution is one product with a block Toeplitz matrix. The states at the blocks'
    ends obey the same kind of recurrence, so they are found first, by recursion.
    """
    plants, steps, states = drive.shape
    if 2 * states >= _BLOCK_WIDTH:
        return _in_pairs(np.ascontiguousarray(loop.mT), drive.copy())
    length = min(steps, _BLOCK_WIDTH // states)
    if padding := -steps % length:
        drive = np.concatenate([drive, np.zeros((plants, padding, states))], axis=1)
    blocks = drive.reshape(plants, -1, length * states)

    width, step = length * states, np.ascontiguousarray(loop.mT)
    # [I, step, step², ...] side by side; each later step of a block sees it shifted along.
    powers, stride = np.concatenate([np.broadcast_to(np.eye(states), step.shape), step], 2), step
    while powers.shape[2] < width:
        stride = stride @ stride
        powers = np.concatenate([powers, stride @ powers], axis=2)
    response = np.zeros((plants, width, width))
    for start in range(0, width, states):
        response[:, start : start + states, start:] = powers[:, :, : width - start]

    if blocks.shape[1] > 1:
        own_ends = blocks[:, :-1] @ response[:, :, -states:]
        carried = scan((response[:, :states, -states:] @ step).mT, own_ends) @ step
        for state in range(states):
            blocks[:, 1:, state] += carried[:, :, state]
    result: Array = (blocks @ response).reshape(plants, -1, states)[:, :steps]
    return result


def _in_pairs(step: Array, drive: Array) -> Array:
    """The same by odd-even reduction, in place. Wide states keep BLAS busy without blocks."""
    even, odd = drive[:, ::2], drive[:, 1::2]
    if pairs := odd.shape[1]:
        odd[...] = _in_pairs(step @ step, even[:, :pairs] @ step + odd)
        even[:, 1:] += odd[:, : even.shape[1] - 1] @ step
    return drive
