"""Which gain to head for: equation (7) of docs/equations.md. Axis 0 counts plants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit
from fleetlqr_client.learning.belief.shortening import Shortening
from fleetlqr_client.learning.belief.structure import effective_inputs
from fleetlqr_client.learning.control import Span, Task
from fleetlqr_client.learning.planning.gate import first_safe
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.safety.ledger import Ledger

# Below this `Outlook.risk`, a gain is adopted without the cost of the gate.
_SURE = 1e-3


class Target(NamedTuple):
    gain: Array  # NaN where there is none
    refused: Array  # whether it is other than the mean's optimum
    pooled: Array  # whether it rests on the fleet's models


def choose_target(
    short: Shortening,
    outlook: Outlook,
    task: Task,
    fit: Fit,
    untried: Array,
    ledger: Ledger,
    span: Span,
) -> Target:
    """The best gain that passes the gate. Failing that, the last one if it is proven, or if no
    better is to be had soon because the plant has changed or the run is over."""
    belief, played = short.belief, ledger.target[:, :, short.past]
    known = ~np.isnan(played[:, 0, 0])
    if span.closed and known.all() and not (ledger.failures + ledger.changed).any():
        return Target(played, ~known, ledger.pooled)
    # The rows that showed a misfit are still in the sums, after they have left the window.
    belief = replace(belief, doubt=belief.doubt * ledger.misfit / fit.inflation)
    # An input that seems to do nothing may only act late, so its feedback is not weakened;
    # nor strengthened, by a model that is suspect.
    best, gram = short.trimmed(outlook.K), fit.sums.gram[:, short.past[:, None], short.past]
    stronger = (np.vecdot(best - task.K0, task.K0 @ gram) > 0) & ~ledger.suspect[:, None]
    free = effective_inputs(belief, short.layout) | stronger
    usable = outlook.ok & free.any(axis=1) & ~untried
    gain = np.where(usable[:, None, None], np.where(free[:, :, None], best, task.K0), played)
    sure = usable & free.all(axis=1) & (outlook.risk(belief) < _SURE)
    halfway = (gain + np.where(known[:, None, None], played, task.K0)) / 2
    # A plant that drops the fleet's models has explored too little to go by its own. It prefers
    # its gain for one more plan, in which it explores as one that is alone.
    pooled = belief.weights.sum(axis=1) >= 0.5
    stranded = ledger.pooled & ~pooled & ~sure & known
    last = played.copy()
    gain[stranded], last[stranded] = played[stranded], gain[stranded]
    if len(unsure := np.flatnonzero(~sure)):
        candidates = gain, halfway, last
        gain[unsure] = first_safe(candidates, belief, outlook, short.layout.states, unsure)
    keep = ledger.proven | ledger.changed | (span.remaining == 0)
    gain = np.where(np.isnan(gain) & keep[:, None, None], played, gain)
    return Target(gain, ~outlook.ok | (gain != best).any(axis=(1, 2)), pooled)
