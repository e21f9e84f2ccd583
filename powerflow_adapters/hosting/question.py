"""A study with one more site, whose bus and rating are open."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from powerflow_adapters.backends.protocol import Backend
from powerflow_adapters.hosting.ladder import LEAST_KW, Ladder
from powerflow_adapters.opf import Settings, Site, Uncertainty
from powerflow_adapters.opf.feeder import Feeder
from powerflow_adapters.opf.grid import Array
from powerflow_adapters.opf.plant import Plant
from powerflow_adapters.opf.problem import Setup, StepProblem
from powerflow_adapters.results.outcomes import Timeline


@dataclass(frozen=True, eq=False)
class Question:
    """All that a search needs.

    Attributes:
        sites: Those of the study, and last the new one with a rating of 1 kW.
        uncertainty: Of all those.
        timeline: With the forecasts of all those.
        max_kw: Where the search ends.
    """

    backend: Backend
    sites: Sequence[Site]
    settings: Settings
    uncertainty: Uncertainty
    timeline: Timeline
    seed: int
    max_kw: float

    @cached_property
    def ladder(self) -> Ladder:
        """The ratings that may be tried."""
        return Ladder(self.max_kw)

    @property
    def sun(self) -> Array:
        """The new site's forecast at each step, as a share of its rating."""
        return self.timeline.forecast_kw[:, -1]


class Placed:
    """The question with the new site at one bus. The controls must stand as in the file.

    Attributes:
        settles: Whether there are controls that move.
    """

    def __init__(self, question: Question, bus: str) -> None:
        self.question, errors = question, question.uncertainty
        # Set-points play no part where nothing is curtailed.
        settings = replace(question.settings, setpoint="share", reactive=False)
        sites = [*question.sites[:-1], replace(question.sites[-1], bus=bus)]
        each_load = bool(errors.load_std) and errors.load_correlation < 1
        self.feeder = Feeder(question.backend, sites, settings, each_load=each_load)
        self.setup = Setup(self.feeder, settings, errors)
        self.settles = bool(self.feeder.file_positions) and settings.controls == "settle"

    def setup_at(self, kw: float) -> Setup:
        """With this rating of the new site."""
        (*others, new), setup, kw = self.feeder.sites, copy.copy(self.setup), kw or LEAST_KW
        sized = replace(new, kw=kw, kva=new.kva and new.kva * kw)
        setup.plant = Plant([*others, sized], setup.settings)
        return setup

    def forecast_kw(self, steps: int | slice | np.ndarray, kw: float) -> Array:
        """Of every site at some steps, with this rating of the new one."""
        forecast = self.question.timeline.forecast_kw[steps].copy()
        forecast[..., -1] *= kw
        return forecast

    def problem(self, step: int, kw: float) -> StepProblem:
        """One step with this rating of the new site."""
        own = self.question.timeline.step(step, step)
        own = replace(own, forecast_kw=self.forecast_kw(step, kw))
        return StepProblem(self.setup_at(kw), own, self.question.seed)
