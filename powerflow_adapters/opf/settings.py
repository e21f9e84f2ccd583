"""What a step is solved for: sites, limits, costs and the forecast."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Integral, Real
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.inverters import Inverter

_MOST_LOADING = 10


class Fault(NamedTuple):
    """What is wrong with one field of the settings, and the remedy."""

    field: str
    cause: str

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}"


class SettingsError(ValueError):
    """Settings that cannot be used. `faults` lists them all."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__(list(faults))
        self.faults = list(faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        return "\n  ".join([f"{len(self.faults)} problems", *map(str, self.faults)])


def is_number(value: object) -> bool:
    """Whether this is a finite real number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _raise_all(faults: list[Fault]) -> None:
    if faults:
        raise SettingsError(faults)


@dataclass(frozen=True)
class Site:
    """A PV system.

    Attributes:
        name: What the results call it.
        bus: "712" spreads its power evenly over the bus's phases, "712.1" puts it on one.
        kw: The array's rating.
        kva: The inverter's rating, at which it clips. Without it, `kw` limits reactive power alone.
        inverter: Its power factor and curves.
        curtailable: False if it takes no set-point. It still follows the sun, and has its error.
    """

    name: str
    bus: str
    kw: float
    kva: float | None = None
    inverter: Inverter = field(default_factory=Inverter)
    curtailable: bool = True

    def __post_init__(self) -> None:
        faults = []
        if not (is_number(self.kw) and self.kw > 0):
            faults.append(Fault("kw", f"{self.kw!r} is not a positive number."))
        if self.kva is not None and not (is_number(self.kva) and self.kva > 0):
            faults.append(Fault("kva", f"{self.kva!r} is not a positive number."))
        _raise_all(faults)


@dataclass(frozen=True, kw_only=True)
class Costs:
    """The weights of a step's cost. The terms add up, and the defaults are the paper's.

    Attributes:
        curtailment: On Σα², for each step whatever its length.
        energy: On each kWh curtailed.
        substation: On each kWh drawn from the source, losses included. Export earns it.
        voltage: On Σ(v − 1)² over the monitored nodes, at the expected power, for each hour.
        reactive: On Σ(kvar / kva)², for each step, where reactive power is used.
        equal_shares: Curtail every site by the same share α.
    """

    curtailment: float = 0.10
    energy: float = 0.0
    substation: float = 0.0
    voltage: float = 0.0
    reactive: float = 0.001
    equal_shares: bool = False

    def __post_init__(self) -> None:
        faults = [
            Fault(name, f"{getattr(self, name)!r} is not a number of zero or more.")
            for name in ("curtailment", "energy", "substation", "voltage", "reactive")
            if not (is_number(getattr(self, name)) and getattr(self, name) >= 0)
        ]
        if not faults and not (self.curtailment or self.energy or self.substation or self.voltage):
            cause = (
                "every weight is zero, so any safe set-points would do. "
                "Give one of curtailment, energy, substation and voltage a positive weight."
            )
            faults.append(Fault("curtailment", cause))
        if not isinstance(self.equal_shares, bool):
            faults.append(Fault("equal_shares", f"{self.equal_shares!r} is not true or false."))
        _raise_all(faults)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The limits to keep, and how the feeder is modelled.

    Attributes:
        eps: The highest allowed probability that any voltage or loading leaves its limits.
        v_max: The upper voltage limit in pu.
        v_min: The lower limit, if any.
        monitor: Buses or nodes whose voltage counts. By default, all but the source bus.
        loading_max: The share of its rating that a line or transformer may carry, or None.
        ratings: By element, in place of the model's, and in the unit that the backend gives.
        setpoint: Each site gives up a "share" of whatever comes, or gets a "cap" in kW.
        controls: Whether regulators and capacitors "settle" at the set-points or stay "fixed".
        linearize: At "no-load", as in the paper, or at the "design-point", the likeliest
            errors that break a limit. `joint-ac` always uses the design point.
        reactive: Let inverters inject or absorb reactive power within their rating.
        costs: What is minimised.
        boole_n: The n of the two Boole methods, if not the number of rows. A smaller one,
            such as the paper's number of sites, voids their guarantee.
    """

    eps: float = 0.01
    v_max: float = 1.05
    v_min: float | None = None
    monitor: Sequence[str] | None = None
    loading_max: float | None = 1.0
    ratings: Mapping[str, float] = field(default_factory=dict)
    setpoint: Literal["share", "cap"] = "share"
    controls: Literal["settle", "fixed"] = "settle"
    linearize: Literal["no-load", "design-point"] = "design-point"
    reactive: bool = False
    costs: Costs = field(default_factory=Costs)
    boole_n: int | None = None

    def __post_init__(self) -> None:
        faults = [*self._eps_faults(), *self._limit_faults(), *self._loading_faults()]
        monitor = self.monitor
        is_list = isinstance(monitor, Sized) and not isinstance(monitor, str) and len(monitor)
        if monitor is not None and not is_list:
            faults.append(
                Fault("monitor", "give a list of buses, or leave it out to monitor them all.")
            )
        if self.controls not in ("settle", "fixed"):
            faults.append(Fault("controls", f'{self.controls!r} is not "settle" or "fixed".'))
        if self.setpoint not in ("share", "cap"):
            faults.append(Fault("setpoint", f'{self.setpoint!r} is not "share" or "cap".'))
        if self.linearize not in ("no-load", "design-point"):
            faults.append(
                Fault("linearize", f'{self.linearize!r} is not "no-load" or "design-point".')
            )
        if not isinstance(self.reactive, bool):
            faults.append(Fault("reactive", f"{self.reactive!r} is not true or false."))
        n = self.boole_n
        if n is not None and not (is_number(n) and isinstance(n, Integral) and n >= 1):
            faults.append(Fault("boole_n", f"{n!r} is not a whole number of 1 or more."))
        _raise_all(faults)

    def _eps_faults(self) -> list[Fault]:
        eps = self.eps
        if is_number(eps) and 1 <= eps < 50:
            return [
                Fault("eps", f"{eps:g} is not a probability. For {eps:g} %, write {eps / 100:g}.")
            ]
        if not (is_number(eps) and 0 < eps < 0.5):
            return [
                Fault("eps", f"{eps!r} is not a risk above 0 and below 0.5. For 1 %, write 0.01.")
            ]
        return []

    def _limit_faults(self) -> list[Fault]:
        limits = {"v_max": self.v_max} | ({} if self.v_min is None else {"v_min": self.v_min})
        faults = [
            Fault(name, f"{value!r} is not a voltage in per unit, such as 0.95 or 1.05.")
            for name, value in limits.items()
            if not (is_number(value) and 0 < value <= 2)
        ]
        if not faults and self.v_min is not None and self.v_min >= self.v_max:
            faults.append(Fault("v_min", f"{self.v_min:g} is not below v_max, {self.v_max:g}."))
        return faults

    def _loading_faults(self) -> list[Fault]:
        faults = [
            Fault("ratings", f'{value!r} for "{name}" is not a positive number.')
            for name, value in self.ratings.items()
            if not (is_number(value) and value > 0)
        ]
        most = self.loading_max
        if most is not None and not (is_number(most) and 0 < most <= _MOST_LOADING):
            cause = f"{most!r} is not a share of the rating. For 100 %, write 1.0; for none, false."
            faults.append(Fault("loading_max", cause))
        return faults


@dataclass(frozen=True, slots=True, eq=False)
class Setpoints:
    """What the sites are told. Each offers min((1 − share) · available, cap_kw) to its inverter.

    Attributes:
        share: Of shape (sites,); zeros with caps.
        cap_kw: Likewise; `inf` with shares.
        kvar: Injected by the sites whose inverters do not set their own.
        positions: Of regulators and capacitors. Given set-points without them let those settle.
    """

    share: NDArray[np.float64]
    cap_kw: NDArray[np.float64]
    kvar: NDArray[np.float64]
    positions: Mapping[str, float] | None = None

    @property
    def key(self) -> bytes:
        """Equal for equal set-points, whatever their positions."""
        return self.share.tobytes() + self.cap_kw.tobytes() + self.kvar.tobytes()


@dataclass(frozen=True, slots=True)
class Step:
    """The forecast for one time step.

    Attributes:
        forecast_kw: The power available at each site; none is negative.
        load_scale: The factor on every load's P and Q.
        hours: The step's length.
        index: Its place in the study. Its random draws are seeded from this.
        load_factors: A factor for each of the backend's loads, in place of `load_scale`.
        time: Local, for controls that follow the clock.
        given: The user's own set-points, for the method `given`.
    """

    forecast_kw: NDArray[np.float64]
    load_scale: float = 1.0
    hours: float = 1.0
    index: int = 0
    load_factors: NDArray[np.float64] | None = None
    time: datetime | None = None
    given: Setpoints | None = None
