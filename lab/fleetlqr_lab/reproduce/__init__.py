"""The paper's six experiments, from our own runs. paper.md has the settings and findings."""

from fleetlqr_lab.reproduce.job import FIGURE, reproduce

__all__ = ["FIGURE", "reproduce"]
