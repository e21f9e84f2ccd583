"""OpenDSS's load models as arrays, so that many draws can be evaluated at once.

Each phase of a load is an admittance that depends on the magnitude m of its voltage, in pu of
the load's own rating. Every model has the form z + i/m + p/m² (constant impedance, current and
power) between `vminpu` and `vmaxpu`, is constant above, and has a current that is linear in m
below. Only model 4 may also have other powers of m.
"""

import math
from dataclasses import dataclass
from typing import Any

from powerflow_adapters.backends.opendss.circuit import Circuit, each, is_delta, phase_pairs
from powerflow_adapters.backends.opendss.flow import Volts

_Z, _I, _P = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
# The smooth cut-off of a ZIPV load is below rounding this far above its voltage.
_CUT_OFF_WIDTH_PU = 0.03
_LOWEST_VMIN_PU = 1e-3
_JUMPING_MODELS = (3, 4, 6)

Zip = tuple[float, float, float]


@dataclass(frozen=True)
class Curve:
    """An admittance in pu of its nominal value.

    Attributes:
        inside: (z, i, p) between the limits.
        above: Its value above them.
        below: (z, i) below them.
        exponent: If not None, it is m to this power between the limits.
    """

    inside: Zip
    above: float
    below: tuple[float, float]
    exponent: float | None = None


@dataclass(frozen=True)
class Phase:
    """One phase of a load or generator.

    Attributes:
        pair: Its conductors.
        va: What it draws at its rated voltage.
        floor_pu: The voltage below which the curves do not hold.
        load: Its load's position among those in service; None for a generator.
    """

    pair: tuple[int, int]
    va: complex
    rated_volts: float
    floor_pu: float
    vmin_pu: float
    vmax_pu: float
    real: Curve
    reactive: Curve
    load: int | None = None


def load_phases(circuit: Circuit, *, only_jumping: bool = False) -> list[Phase]:
    """Every phase of every load, at the size that it has in the engine."""
    dss, loads, phases = circuit.dss, circuit.dss.Loads, []
    for load, _ in enumerate(each(loads)):
        model, vmax = loads.Model(), loads.Vmaxpu()
        if only_jumping and model not in _JUMPING_MODELS:
            continue
        vmin, vlow = max(loads.Vminpu(), _LOWEST_VMIN_PU), float(dss.Properties.Value("VLowpu"))
        real, reactive = _load_curves(loads, model, vlow, vmin, vmax)
        floor = max(vlow, loads.ZipV()[6] + _CUT_OFF_WIDTH_PU) if model == 8 else vlow
        pairs = phase_pairs(dss)
        va = 1e3 * complex(loads.kW(), loads.kvar()) / len(pairs)
        rated = _rated_volts(dss, loads.kV())
        phases += [Phase(p, va, rated, floor, vmin, vmax, real, reactive, load) for p in pairs]
    return phases


def generator_phases(circuit: Circuit, volts: Volts) -> list[Phase]:
    """Every phase of the constant-power generators, PV and storage, from the last power flow."""
    dss, phases = circuit.dss, []
    for kind in ("Generator", "PVSystem", "Storage"):
        for _ in circuit.enabled(kind):
            value = dss.Properties.Value
            if value("Model") != "1":
                continue
            vmin, vmax = max(float(value("VMinpu")), _LOWEST_VMIN_PU), float(value("VMaxpu"))
            rated, pairs = _rated_volts(dss, float(value("kV"))), phase_pairs(dss)
            levels = [abs(volts[plus] - volts[minus]) / rated for plus, minus in pairs]
            weight = sum((m / min(max(m, vmin), vmax)) ** 2 for m in levels)
            va = 1e3 * complex(*dss.CktElement.TotalPowers()[:2]) / weight
            curve = Curve(_P, vmax**-2, (vmin**-2, 0.0))
            phases += [Phase(p, va, rated, 0.0, vmin, vmax, curve, curve) for p in pairs]
    return phases


def empty_phase(pair: tuple[int, int]) -> Phase:
    """A place for a site where no load is."""
    curve = Curve(_Z, 1.0, (1.0, 0.0))
    return Phase(pair, 0j, 1.0, 0.0, 0.0, 1e9, curve, curve)


def _rated_volts(dss: Any, kv: float) -> float:
    between_lines = not is_delta(dss) and dss.CktElement.NumPhases() in (2, 3)
    return 1e3 * kv / (math.sqrt(3) if between_lines else 1.0)


def _load_curves(
    loads: Any, model: int, vlow: float, vmin: float, vmax: float
) -> tuple[Curve, Curve]:
    def mix(shares: Zip) -> Curve:
        z, i, p = shares
        # Below vmin the current runs straight down to the nominal admittance's at vlow.
        at_vlow, at_vmin = (z + i + p) * vlow, z * vmin + i + p / vmin
        slope = (at_vmin - at_vlow) / (vmin - vlow) if vmin > vlow else 0.0
        return Curve(shares, z + i / vmax + p / vmax**2, (slope, at_vlow - slope * vlow))

    power, impedance = mix(_P), mix(_Z)

    def power_outside(exponent: float) -> Curve:
        shares = {0: _P, 1: _I, 2: _Z}.get(exponent)  # type: ignore[call-overload]
        return Curve(shares or _Z, power.above, power.below, None if shares else exponent - 2)

    power_or_impedance = Curve(_P, power.above, (vmin**-2, 0.0))
    match model:
        case 2:
            return impedance, impedance
        case 3:
            return power, power_outside(2)
        case 4:
            return power_outside(loads.CVRwatts()), power_outside(loads.CVRvars())
        case 5:
            return mix(_I), mix(_I)
        case 6:
            return power_or_impedance, Curve(_P, 1.0, (1.0, 0.0))
        case 7:
            return power_or_impedance, impedance
        case 8:
            zp, ip, pp, zq, iq, pq, _ = loads.ZipV()
            return mix((zp, ip, pp)), mix((zq, iq, pq))
    return power, power
