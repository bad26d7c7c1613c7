"""Every tuned constant of the supervisor and the learner. None depends on a plant or its units.

"Deviations" are those of a standard normal law: a χ² or F statistic is compared with the value
that is as rare. The numbers in brackets are those of equations.md.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The supervisor (11 to 15).
    spell: int = 8  # measured steps of the shortest spell
    memory: int = 256  # steps over which costs are averaged; a transient lasts no longer
    first_authority: float = 0.2  # as a multiple of the rms movement of the baseline's own input
    least_effort: float = 1e-4  # a still input counts as moving by this share of the cost
    authority_growth: float = 3.0  # times the largest correction that has measured no worse
    near_limit: float = 0.4  # of the way to a state limit; corrections end at twice that share
    tolerance: float = 12.0  # how far the baseline's cost may be higher than a few steps have shown
    allowance: float = 24.0  # excess cost that is harm on a fast plant, in steps of the baseline's
    jump: float = 16.0  # costs that differ by this factor belong to different conditions
    margin: float = 1.2  # and costs within this one are not worth telling apart
    patience: int = 4  # a correction earns back half a rest over this many times its length
    thinning: int = 6  # by which the baseline's spells grow rarer where they tell nothing
    proof: float = 3.4  # deviations by which a correction must be ahead to have improved

    # Preprocessing (4).
    outlier: float = 6.0  # standard deviations by which the model misses an outlier
    outlier_moves: float = 4.0  # and the multiple of the state's larger moves that it exceeds
    change: float = 4.3  # deviations by which the latest rows must contradict the model
    material: float = 0.02  # and the share of the noise's variance besides: no model is exact
    kept_rows: int = 16  # after a change, the older rows weigh as this many at most

    # Estimation (3, 5, 6).
    curvature: float = 1e-3  # a state's least noise, as a share of the variance of its steps
    constant: float = 4.0  # deviations for a constant; slow plants wander, which passes for one
    effect: float = 3.0  # deviations for an input's effect
    scepticism: float = 3.3  # deviations from a cluster at which "none of these" is as likely
    hidden_scepticism: float = 2.0  # the same, in the directions that the closed loop hides
    sharpness: float = 1.5  # on that test's log odds: lingering doubt sets honest plants exploring
    noise_samples: int = 10  # spare samples at which an estimate of the noise is half trusted
    lag_price: float = 3.0  # by which each coefficient of a lag must lower χ²

    # Design (7, 9).
    robustness: float = 10.0  # by which 64 steps may multiply the cost-to-go of a drawn model
    load_memory: int = 30  # steps over which a load is averaged, beside the user's controller
    correction_price: float = 0.15  # on departing from that controller, as a share of Ψ

    # Exploration (10).
    ambition: float = 0.8  # share of the best amount: changes of gain bring some for free
    fastest_learning: float = 16.0  # a plan adds at most this multiple of the information so far
    slowest_learning: float = 0.4  # and at least this share, while the best gain is refused
    blind: float = 1.5  # with no gain, its least variance, as a multiple of the baseline input's
    budget: float = 0.035  # in all, it may cost this share of what the baseline would from now on,
    exploration_price: float = 2.0  # and in one step this multiple of what the plant pays anyway;
    exploration_savings: float = 0.5  # or else this share of what the gain saves
    foresight: int = 3  # with no horizon, it explores for this multiple of its steps so far
    successors: int = 30_000  # and each peer stands for this many: a fleet outlives its members

    # When a real plant's learner works.
    replanning: float = 0.5  # once its data has grown by this share, in number or in information
    review_steps: int = 64  # at most, between two looks at the new rows

    @property
    def opening(self) -> int:
        """A new plant's first steps, in which it is only watched."""
        return 2 * self.spell


DEFAULT_TUNING = Tuning()
