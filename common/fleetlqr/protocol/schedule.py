"""When clients report, and how much the paper has them explore."""

import math

from fleetlqr.maths.dimensions import Dimensions

_FINE_STEPS = (15, 150)
# In a standing fleet a plant reports whenever its data has grown by this share, within these steps.
_REPORT_GROWTH, _REPORT_STEPS = 0.5, (6, 2000)
# Less exploring than a run of this length would repay buys no gain at all.
SHORTEST_RUN = 3000


def epoch_ends(first_epoch: int, epochs: int) -> tuple[int, ...]:
    return tuple(first_epoch * 2**epoch for epoch in range(epochs))


def frequent_ends(first_epoch: int, epochs: int) -> tuple[int, ...]:
    """The epochs' ends, and stages between them while each new sample still tells much."""
    ends = set(epoch_ends(first_epoch, epochs))
    for halves in range(-2 * first_epoch.bit_length(), 2 * (epochs - 1)):
        step = round(first_epoch * 2 ** (halves / 2))
        if step >= 2 and (halves % 2 == 0 or _FINE_STEPS[0] <= step <= _FINE_STEPS[1]):
            ends.add(step)
    return tuple(sorted(ends))


def stage_length(ends: tuple[int, ...], stage: int) -> int:
    """The steps in a stage. What follows the last one has none."""
    return 0 if stage >= len(ends) else ends[stage] - (ends[stage - 1] if stage else 0)


def steps_left(ends: tuple[int, ...], stage: int, in_stage: int) -> int:
    """In the run, with `in_stage` of this stage's steps still to play."""
    return 0 if stage >= len(ends) else ends[-1] - ends[stage] + in_stage


def steps_ahead(samples: float) -> int:
    """With no horizon, a plant expects to go on unchanged for as long again as it has."""
    return max(SHORTEST_RUN, round(samples))


def report_interval(samples: float) -> int:
    return min(max(round(_REPORT_GROWTH * samples), _REPORT_STEPS[0]), _REPORT_STEPS[1])


def epoch_of(step: int, first_epoch: int) -> int:
    """The epoch, counted from 1, that holds `step`, counted from 1."""
    return 1 + ((step - 1) // first_epoch).bit_length()


def paper_exploration(dimensions: Dimensions, end: int, honest: int, adversaries: int) -> float:
    """σ for the epoch that ends at step τ = `end`, with m honest members and λ = f / m.

    σ² = √(d_u² d_x) / (d_x² + d_x d_u) · √((1 + λ² d_x m) / (τ m)).
    """
    states, inputs, _ = dimensions
    resilience = adversaries / honest
    shape = math.sqrt(inputs**2 * states) / (states**2 + states * inputs)
    return math.sqrt(shape * math.sqrt((1 + resilience**2 * states * honest) / (end * honest)))
