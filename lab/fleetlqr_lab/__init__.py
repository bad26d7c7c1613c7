"""The simulator and the experiments built on it. api.md describes the public names."""

from fleetlqr_lab.identification.workflow import identify
from fleetlqr_lab.network_run import run
from fleetlqr_lab.simulator import simulate
from fleetlqr_lab.sweeps.runner import sweep

__all__ = ["identify", "run", "simulate", "sweep"]
