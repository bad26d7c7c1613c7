"""The named attacks. docs/reference/attacks.md says what each one's strength means."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fleetlqr.errors import InputError, unknown
from fleetlqr.protocol.messages import Update
from fleetlqr.scenario.own_code import is_code_name
from fleetlqr_client.attacks import colluding, simple
from fleetlqr_client.attacks.shaped import Shaped
from fleetlqr_client.attacks.view import Attack, View

if TYPE_CHECKING:
    from fleetlqr.scenario.keys import AdversarySection

__all__ = ["ATTACKS", "Attack", "Tactic", "View", "check_fit_for_network", "chosen_tactic"]


class Tactic(NamedTuple):
    attack: Attack | str  # or the name of a user's code, which only an `Attacker` loads
    strength: float

    def lie(self, view: View) -> Update | None:
        assert not isinstance(self.attack, str), "an `Attacker` loads the code first"
        with np.errstate(all="ignore"):
            return self.attack(view, self.strength)


ATTACKS = {
    "blend": Tactic(simple.blend, 0.6),
    "sign-flip": Tactic(simple.sign_flip, 5.0),
    "noise": Tactic(simple.noise, 1.0),
    "scale": Tactic(simple.scale, 10.0),
    "non-finite": Tactic(simple.non_finite, 1.0),
    "silent": Tactic(simple.silent, 1.0),
    "alie": Tactic(colluding.alie, 1.5),
    "ipm": Tactic(colluding.ipm, 0.5),
    "mimic": Tactic(colluding.mimic, 1.0),
    "cluster-hop": Tactic(colluding.cluster_hop, 3.0),
    "inflate": Tactic(colluding.inflate, 100.0),
    "sleeper": Tactic(colluding.sleeper, 0.9),
    "destabilise": Tactic(colluding.destabilise, 0.9),
    "stealth": Tactic(Shaped(claim=1 / 0.7**2, scatter=0.7), 1.5),
    "plant-direction": Tactic(Shaped(split=0.5, scatter=0.7), 5.0),
    "hide-in-direction": Tactic(Shaped(stretch=0.3, slide=2.0, scatter=0.7), 3.0),
    "remove-direction": Tactic(Shaped(stretch=0.0, claim=4.0, scatter=0.5), 1.0),
    # What benchmarks/attack_search.py finds among identical plants, unlike ones, and a family.
    "searched": Tactic(
        Shaped(turn=0.2, start=0.04, growth=1.25, claim=0.29, scatter=0.32, spread=0.21), 2.56
    ),
    "searched-unlike": Tactic(
        Shaped(turn=0.78, growth=0.39, claim=6.09, scatter=0.45, spread=0.1), 1.34
    ),
    "searched-family": Tactic(
        Shaped(turn=0.62, growth=0.32, claim=0.77, scatter=0.76, spread=0.89, slide=0.9, tilt=1.31),
        1.8,
    ),
}


def check_fit_for_network(adversary: "AdversarySection") -> None:
    if adversary.omniscient:
        raise InputError(
            "adversary.omniscient is for `fleetlqr simulate`: over a network, no attacker sees "
            "the honest clients' updates"
        )


def chosen_tactic(adversary: "AdversarySection", own: Attack | str | None = None) -> Tactic:
    """The scenario's attack, or the user's `own` function in its place."""
    given = adversary.attack if own is None else own
    tactic = Tactic(given, 1.0)
    if isinstance(given, str) and not is_code_name(given):
        if given not in ATTACKS:
            raise InputError(f"adversary.attack: {unknown('attack', given, ATTACKS)}")
        tactic = ATTACKS[given]
    return tactic if adversary.strength is None else Tactic(tactic.attack, adversary.strength)
