"""One step: its sun, its load, its limits, and the power flow at any set-points."""

import copy
import math
from functools import cached_property
from zlib import crc32

import numpy as np

import jointbounds as jb
from powerflow_adapters.backends.protocol import Injections
from powerflow_adapters.opf import curves
from powerflow_adapters.opf.caps import Caps
from powerflow_adapters.opf.feeder import Feeder
from powerflow_adapters.opf.grid import Array, Complex, Grid, Indices, Linear, Points, Readings
from powerflow_adapters.opf.limits import Limits
from powerflow_adapters.opf.loading import Loading
from powerflow_adapters.opf.no_load import NoLoad
from powerflow_adapters.opf.plant import Offer, Plant
from powerflow_adapters.opf.settings import Setpoints, Settings, Step
from powerflow_adapters.opf.shares import Shares
from powerflow_adapters.opf.sites import Sites, Sun, reach_of
from powerflow_adapters.opf.uncertainty import ErrorModel, Uncertainty
from powerflow_adapters.opf.voltage import Voltage

_SITES: dict[str, type[Sites]] = {"share": Shares, "cap": Caps}


class Setup:
    """What all steps of a study share.

    Attributes:
        by_level: Whether the errors are those of one step's forecast, and of no other.
    """

    def __init__(self, feeder: Feeder, settings: Settings, uncertainty: Uncertainty) -> None:
        self.feeder, self.settings, self.no_load = feeder, settings, NoLoad(feeder)
        self._take(uncertainty, by_level=False)
        self.plant = Plant(feeder.sites, settings)
        self.reach = reach_of(settings.eps, len(feeder.sites))
        self.voltage = Voltage(feeder.nodes, settings)
        elements = tuple(rating.element for rating in feeder.held.ratings)
        self.loading = Loading(elements, settings.loading_max or math.inf)
        self.limits = Limits([self.voltage, self.loading])
        # The cost and bounds, once it is known that they are the same in every step.
        self.program: jb.ConeProgram | None = None
        # The latest no-load model, with its rows.
        self.no_load_rows: tuple[Readings[Linear], Linear] | None = None

    def with_errors(self, uncertainty: Uncertainty, *, by_level: bool = False) -> "Setup":
        """The same feeder and settings, with other errors."""
        other = copy.copy(self)
        other._take(uncertainty, by_level=by_level)
        return other

    def _take(self, uncertainty: Uncertainty, *, by_level: bool) -> None:
        feeder, self.uncertainty, self.by_level = self.feeder, uncertainty, by_level
        loads = len(feeder.loads) if feeder.each_load else 1
        self.errors = ErrorModel.of(uncertainty, len(feeder.sites), loads)
        self.relative_to_rating = uncertainty.relative_to == "rating"
        self.biased = bool(self.errors.bias.any())
        # The check's draws and power. Mapping fresh pages for them would take a third of its time.
        self.scratch: tuple[np.ndarray, ...] = (np.empty(0),)


class StepProblem:
    """The errors are one for each site, and then the loads' if they are uncertain.

    Attributes:
        dark: Whether no site has sun.
        certain: Whether the load is known as well.
        load: As forecast, in the terms of `Linear`.
    """

    def __init__(self, setup: Setup, step: Step, seed: int) -> None:
        forecast, feeder = np.asarray(step.forecast_kw, dtype=float), setup.feeder
        if forecast.shape != setup.plant.kw.shape:
            raise ValueError(
                f"forecast_kw has shape {forecast.shape}; give one value for each of the "
                f"{len(feeder.sites)} sites."
            )
        self.dark = not (setup.by_level or np.count_nonzero(forecast))
        if not self.dark and not (forecast.min() >= 0 and forecast.max() < math.inf):
            raise ValueError("forecast_kw must be finite, and not negative.")
        if not 0 <= step.load_scale < math.inf:
            raise ValueError(f"load_scale must be finite and not negative, not {step.load_scale}.")
        if not 0 < step.hours < math.inf:
            raise ValueError(f"hours must be finite and positive, not {step.hours}.")
        factors = step.load_factors
        if factors is not None and not (
            np.shape(factors) == (len(feeder.loads),) and np.isfinite(factors).all()
        ):
            raise ValueError(f"load_factors must be {len(feeder.loads)} finite numbers.")
        self.setup, self.step, self.seed = setup, step, seed
        self.certain = self.dark and not setup.errors.loads
        expected = per_error = forecast
        if setup.relative_to_rating:
            per_error = setup.plant.kw * (setup.by_level | (forecast > 0))
        if setup.biased:
            expected = np.maximum(forecast + per_error * setup.errors.bias, 0)
        self.sun = Sun(expected, per_error)
        self.load = np.array([step.load_scale if factors is None else 1.0], dtype=float)
        if feeder.each_load:
            self.load = self.load * (np.ones(len(feeder.loads)) if factors is None else factors)
        self._loadings: dict[tuple[float, ...], tuple[Loading, Limits]] = {}
        self._seen: dict[tuple[int, tuple[float, ...]], Linear | None] = {}

    @cached_property
    def sites(self) -> Sites:
        """The sites with their kind of set-point."""
        setup = self.setup
        return _SITES[setup.settings.setpoint](setup.plant, self.sun, setup.errors.std, setup.reach)

    @cached_property
    def cornered(self) -> bool:
        """Whether no tangent describes this step. Available power then has a corner at 0 too.

        Besides the sites' own corners, a flow has one where it turns round. That matters if an
        element can be overloaded by too little sun as well as by too much.
        """
        if self.dark:
            return False
        setup, sites = self.setup, self.sites
        if sites.kinked or not setup.loading.elements:
            return sites.kinked
        least_kw = np.minimum(2 * self.sun.expected_kw - sites.top_kw, 0)[None]
        if not (least_kw.any() or setup.errors.loads):
            return False
        std = setup.errors.all_std[len(setup.plant.kw) :]
        load = self.load[None] * (1 + setup.reach * std if len(std) else 1)
        at = Points(least_kw.astype(complex), load)
        readings = setup.feeder.read(self.injections(*at))
        return not (self.loading.values(readings, at) <= self.loading.sides[0][1]).all()

    @property
    def noiseless(self) -> bool:
        """Whether no error has any effect."""
        return self.certain or not (self.setup.errors.loads or self.sites.std_kw.any())

    @property
    def is_linear(self) -> bool:
        """Whether the no-load model makes all rows linear in the decision and the errors."""
        setup = self.setup
        if setup.loading.elements or not setup.plant.passive:
            return False
        plain = setup.plant.plain and setup.settings.setpoint == "share"
        return plain or self.dark or not self.sites.kinked

    @property
    def loading(self) -> Loading:
        """The limit on loadings at the present positions."""
        return self._at_positions()[0]

    @property
    def limits(self) -> Limits:
        """All limits at the present positions."""
        return self._at_positions()[1]

    def stream(self, purpose: str) -> int:
        """A seed that depends on the study's seed, the step's index and this name alone."""
        return (int(self.seed) << 80) + (int(self.step.index) << 32) + crc32(purpose.encode())

    def available(
        self, errors: Array | None = None, sun: Sun | None = None, out: Array | None = None
    ) -> tuple[Array, Array]:
        """The sites' kW and the load for each row of errors, or else as expected."""
        expected, per_error = sun or self.sun
        if errors is None:
            return expected[None], self.load[None]
        kw = np.multiply(errors[:, : len(expected)], per_error, out=out)
        kw += expected
        if sun is None and self.cornered:
            np.maximum(kw, 0, out=kw)
        if self.setup.errors.loads:
            return kw, self.load * (1 + errors[:, len(expected) :])
        return kw, np.broadcast_to(self.load, (len(errors), len(self.load)))

    def injections(self, power_kva: Complex, load: Array) -> Injections:
        """The operating points."""
        return self.setup.feeder.injections(power_kva, load, self.step.load_factors, self.step.time)

    def flow(
        self, offer: Offer, load: Array, grid: Grid | None = None
    ) -> tuple[Complex, Readings[Array]]:
        """What the sites inject with their curves at rest, and the readings then."""
        plant, grid = self.setup.plant, grid or self.setup.feeder

        def read(power: Complex, draws: Indices) -> Readings[Array]:
            return grid.read(self.injections(power, load[draws]))

        if len(plant.followers) and (seen := self._seen_model(grid)) is not None:
            return curves.closed(plant, offer, seen, load, read)
        power = plant.output(offer)
        readings = grid.read(self.injections(power, load))
        if len(plant.followers):
            readings = Readings(*(np.full_like(part, np.nan) for part in readings))
        return power, readings

    def point(self, setpoints: Setpoints) -> Injections:
        """The operating point at the forecast."""
        kw, load = self.available()
        plant = self.setup.plant
        offer = plant.offer(setpoints, kw)
        power = self.flow(offer, load)[0] if len(plant.followers) else plant.output(offer)
        return self.injections(power, load)

    def excess(
        self, setpoints: Setpoints, errors: Array | None = None, grid: Grid | None = None
    ) -> Array:
        """By how much the power flow breaks each row, of shape (draws, rows)."""
        kw, load = self.available(errors)
        return self.excess_of(self.setup.plant.offer(setpoints, kw), load, grid)

    def excess_of(self, offer: Offer, load: Array, grid: Grid | None = None) -> Array:
        """Likewise, for what the inverters are offered."""
        power, readings = self.flow(offer, load, grid)
        return self.limits.excess(readings, Points(power, load))

    def more_sun(self) -> Array:
        """The unit z that raises the net injection most."""
        setup, kw_per_error = self.setup, self.sun.kw_per_error
        if setup.feeder.each_load:
            each_kw = np.array([load.kva.real for load in setup.feeder.loads])
            kw_per_error = np.append(kw_per_error, -each_kw * self.load)
        elif setup.errors.loads:
            load_kw = setup.feeder.load_kw(self.step.load_factors) or kw_per_error.sum() or 1.0
            kw_per_error = np.append(kw_per_error, -load_kw * self.load)
        direction = kw_per_error @ setup.errors.factor
        return direction / (np.linalg.norm(direction) or 1)

    def _all_off(self) -> Injections:
        return self.injections(np.zeros((1, len(self.setup.plant.kw)), complex), self.load[None])

    def _at_positions(self) -> tuple[Loading, Limits]:
        setup, feeder = self.setup, self.setup.feeder
        if not setup.loading.elements:
            return setup.loading, setup.limits
        key = tuple(feeder.positions().values())
        if key not in self._loadings:
            off, most = feeder.read(self._all_off()).loading[0], setup.loading.sides[0][1]
            self._loadings[key] = setup.loading, setup.limits
            if (off > most).any():
                loading = Loading(setup.loading.elements, most, off)
                if (setup.errors.loads or not self.dark or setup.settings.reactive) and (
                    linear := feeder.linear(self._all_off())
                ):
                    loading.follow(linear.loading, self.load)
                self._loadings[key] = loading, Limits([setup.voltage, loading])
        return self._loadings[key]

    def _seen_model(self, grid: Grid) -> Linear | None:
        """The followers' voltages, near half of the forecast or else near no power at all."""
        key = id(grid), tuple(self.setup.feeder.positions().values())
        if key not in self._seen:
            half = np.minimum(self.sun.expected_kw, self.setup.plant.most_kw)[None] / 2
            linear = grid.linear(self.injections(half.astype(complex), self.load[None]))
            linear = linear or grid.linear(self._all_off())
            self._seen[key] = None if linear is None else linear.seen_pu
        return self._seen[key]
