"""The entry point: curtailment for one feeder, step by step."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from math import nan
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import jointbounds as jb
from powerflow_adapters.backends.protocol import Backend
from powerflow_adapters.backends.ratings import Rating
from powerflow_adapters.opf import check
from powerflow_adapters.opf.controls import Positions, settle_from
from powerflow_adapters.opf.feeder import Feeder
from powerflow_adapters.opf.grid import Complex
from powerflow_adapters.opf.methods import JOINT_AC, StudyMethod, study_method
from powerflow_adapters.opf.problem import Setup, StepProblem
from powerflow_adapters.opf.result import Replay, StepResult
from powerflow_adapters.opf.safe_step import idle_result, promise_of, when_idle
from powerflow_adapters.opf.settings import Setpoints, Settings, SettingsError, Site, Step
from powerflow_adapters.opf.solve import StepSolve, add_loadings
from powerflow_adapters.opf.uncertainty import Uncertainty

# A method with this study's settings, and what `promise_of` says of it.
_Prepared = tuple[StudyMethod, float, tuple[bool, float, float]]


class Curtailment:
    """Chooses how much of each PV site to curtail, so that the feeder keeps its limits.

    A step's result depends on its forecast, its index and the seed alone: not on the steps
    solved before, nor on the other methods asked for. The backend's controls are left as they are.

    Raises:
        SettingsError: With every bus that is not in the feeder, and every size that is wrong.
    """

    def __init__(
        self,
        backend: Backend,
        sites: Sequence[Site],
        settings: Settings | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        settings, uncertainty = settings or Settings(), uncertainty or Uncertainty()
        faults = uncertainty.faults_for(len(sites)) if sites else []
        try:
            each_load = bool(uncertainty.load_std) and uncertainty.load_correlation < 1
            feeder = Feeder(backend, sites, settings, each_load=each_load)
        except SettingsError as error:
            raise SettingsError(error.faults + faults) from None
        if faults:
            raise SettingsError(faults)
        self._setup = Setup(feeder, settings, uncertainty)
        self._methods: dict[str, tuple[object, _Prepared]] = {}

    @property
    def sites(self) -> tuple[Site, ...]:
        """The sites, with their buses as the backend spells them."""
        return self._setup.feeder.sites

    @property
    def nodes(self) -> tuple[str, ...]:
        """The monitored nodes."""
        return self._setup.feeder.nodes

    @property
    def ratings(self) -> tuple[Rating, ...]:
        """One for each line and transformer whose loading is held, with the value in force."""
        return tuple({one.element: one for one in self._setup.feeder.held.ratings}.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of the limits that are not held."""
        return self._setup.feeder.notes

    def with_uncertainty(self, uncertainty: Uncertainty) -> "Curtailment":
        """The same study, with other errors of the same sites."""
        other = copy.copy(self)
        other._setup, other._methods = self._setup.with_errors(uncertainty), {}
        return other

    def outputs(self, step: Step, setpoints: Setpoints) -> Complex:
        """What each site injects at the forecast, with the controls at the given positions."""
        feeder = self._setup.feeder
        try:
            feeder.move_controls(setpoints.positions)
            return self._problem(step, 0).point(setpoints).power_kva[0]
        finally:
            feeder.move_controls(feeder.file_positions)

    def solve(
        self, step: Step, methods: Sequence[Any], *, samples: int = 0, seed: int = 0
    ) -> dict[str, StepResult]:
        """Solve one step by each method.

        Args:
            step: The forecast.
            methods: Names from `METHODS`, or method objects.
            samples: The nonlinear power flows that check each result. Most steps without sun,
                and set-points that are far from every limit, are not checked.
            seed: Together with the step's index, it fixes every random draw.
        """
        setup, feeder = self._setup, self._setup.feeder
        prepared = list(map(self._prepared, [methods] if isinstance(methods, str) else methods))
        for name, value in (("samples", samples), ("seed", seed), ("index", step.index)):
            if not ((type(value) is int or isinstance(value, Integral)) and value >= 0):
                raise ValueError(f"{name} must be a whole number of zero or more, not {value!r}.")
        problem = self._problem(step, seed)
        if problem.setup.by_level:
            prepared = [_with_promise(problem.setup, method) for method, *_ in prepared]
        elif problem.dark:
            prepared = [self._in_the_dark(one) for one in prepared]
        positions: Positions | None = feeder.file_positions or None
        try:
            feeder.move_controls(positions)
            if positions and setup.settings.controls == "settle":
                positions, _ = settle_from(problem, positions, setup.plant.idle)
            results = _results(problem, prepared, positions, samples)
        finally:
            feeder.move_controls(feeder.file_positions)
        levels = setup.uncertainty.levels
        if levels and not problem.dark and (doubt := levels.doubt(np.asarray(step.forecast_kw))):
            for result in results.values():
                result.guaranteed, result.warnings = False, (*result.warnings, doubt)
        return results

    def replay(self, step: Step, result: StepResult, errors: ArrayLike) -> Replay:
        """Run the nonlinear power flow at a result's set-points, once for each row of errors.

        The load is as forecast, the controls are at the result's positions, and no site's
        available power falls below zero.

        Args:
            step: The forecast that the result was solved for.
            result: The set-points.
            errors: Of shape (draws, sites): actual minus forecast, as fractions of what the
                uncertainty's `relative_to` names.
        """
        feeder = self._setup.feeder
        errors = np.asarray(errors, dtype=float)
        if errors.ndim != 2 or errors.shape[1] != len(feeder.sites):
            raise ValueError(
                f"errors has shape {errors.shape}, but needs (draws, {len(feeder.sites)}): "
                "one column for each site."
            )
        if not np.isfinite(errors).all():
            raise ValueError("errors holds NaN or infinity. Leave those rows out.")
        problem = StepProblem(self._setup, step, 0)
        try:
            feeder.move_controls(result.positions)
            return check.replay(problem, result.setpoints, errors)
        finally:
            feeder.move_controls(feeder.file_positions)

    def _problem(self, step: Step, seed: int) -> StepProblem:
        problem, pooled = StepProblem(self._setup, step, seed), self._setup.uncertainty
        if pooled.levels and (own := pooled.at(np.asarray(step.forecast_kw, float))) is not pooled:
            return StepProblem(self._setup.with_errors(own, by_level=True), step, seed)
        return problem

    def _in_the_dark(self, prepared: _Prepared) -> _Prepared:
        """Without sun only the load can err. Its law is known, so `joint-ac` serves a history."""
        if not prepared[0].from_history:
            return prepared
        exact, distance, figures = self._prepared(JOINT_AC)
        return replace(exact, name=prepared[0].name), distance, figures

    def _prepared(self, given: Any) -> _Prepared:
        name = given if isinstance(given, str) else study_method(given).name
        if name not in self._methods or self._methods[name][0] is not given:
            method, n = study_method(given), self._setup.settings.boole_n
            if isinstance(method.method, jb.methods.Boole) and method.method.n is None:
                method = replace(method, method=replace(method.method, n=n))
            if method.from_history and self._setup.errors.samples is None:
                raise ValueError(f"The method {name!r} needs samples of past errors.")
            self._methods[name] = (given, _with_promise(self._setup, method))
        return self._methods[name][1]


def _with_promise(setup: Setup, method: StudyMethod) -> _Prepared:
    if method.method is None or method.from_history:
        return method, nan, (False, nan, nan)
    return method, *promise_of(setup, method.method)


def _results(
    problem: StepProblem, methods: Sequence[_Prepared], positions: Positions | None, samples: int
) -> dict[str, StepResult]:
    setup, checked = problem.setup, samples and check.applies(problem)
    results, idle, found, solve = {}, {}, [], None
    shared: dict[bool, StepResult] = {}
    for method, safe_distance, figures in methods:
        no_load = setup.settings.linearize == "no-load" and not method.nonlinear
        if not checked and (
            problem.is_linear if no_load else problem.certain and setup.plant.passive
        ):
            if no_load not in idle:
                setup.feeder.move_controls(positions)
                idle[no_load] = when_idle(problem, no_load=no_load)
            nearest, excess, t = idle[no_load]
            if nearest >= safe_distance:
                if no_load not in shared:
                    setup.feeder.move_controls(positions)
                    shared[no_load] = idle_result(problem, excess, t)
                    add_loadings(problem, shared[no_load], excess)
                results[method.name] = result = replace(shared[no_load])
                result.guaranteed, result.p_all, result.quantile = figures
                result.positions = positions
                continue
        solve = solve or StepSolve(problem, positions)
        results[method.name], answer = solve.result(method, safe_distance)
        # The check draws from the Gaussian, which says nothing of a method that assumes none.
        if answer is not None and not method.from_history:
            found.append((results[method.name], answer))
    if checked:
        check.check(problem, found, samples)
    return results
