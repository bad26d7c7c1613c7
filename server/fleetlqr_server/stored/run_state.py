"""All that a server must keep to resume a run."""

import secrets
from dataclasses import dataclass, field

from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.stored.history import Records


@dataclass
class RunState:
    run: str = field(default_factory=lambda: secrets.token_hex(8))
    finished: bool = False
    records: Records = field(default_factory=Records)
    register: Register = field(default_factory=Register)
    rejections: Rejections = field(default_factory=lambda: Rejections({}, {}))
