"""A case's PV, and notes on the power in it that a study may treat otherwise than is meant."""

from collections.abc import Sequence
from math import copysign

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.inverters import Inverter
from powerflow_adapters.backends.matpower import columns
from powerflow_adapters.backends.matpower.tables import Case
from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.protocol import Generator


def pv_generators(case: Case) -> list[Generator]:
    """One for each row that `is_pv`."""
    gen, found = case.gen, []
    most_mw, base_mva = gen.optional("PMAX"), gen.optional("MBASE")
    # Where a generator holds the voltage, its QG is only the result of some earlier solution.
    mva = gen["PG"] + 1j * np.where(_is_at(case, "PV"), 0, gen["QG"])
    for row in np.flatnonzero(case.is_pv()).tolist():
        power = complex(mva[row])
        mw = float(most_mw[row]) if 0 < most_mw[row] < np.inf else power.real
        if power.real > 0 and power.imag:
            inverter = Inverter(pf=copysign(power.real / abs(power), power.imag))
        else:
            inverter = Inverter(kvar=1000 * power.imag, kvar_at_night=bool(power.imag))
        # MBASE is mostly left at a default. Only one that fits the plant is taken as its kVA.
        fits = mw <= base_mva[row] <= 1.5 * mw and base_mva[row] != case.base_mva
        kva = 1000 * float(base_mva[row]) if fits else None
        bus = case.names[case.gen_bus[row]]
        found.append(Generator(f"gen {row + 1}", bus, 1000 * mw, kva, inverter))
    return found


def notes_on_power(case: Case) -> list[str]:
    """Sentences on generation that never changes, and on loads that generate."""

    def gens(chosen: NDArray[np.bool_]) -> list[str]:
        return [f"gen {row + 1}" for row in np.flatnonzero(chosen)]

    findings: list[tuple[Sequence[str], str]] = [
        (
            case.names[case.live & (case.bus["PD"] < 0)].tolist(),
            "The negative load of bus {} follows the load profile, and not the sun. "
            "If it is PV, make it a site.",
        ),
        (
            gens(case.gen_on & ~case.is_pv() & ~_is_at(case, "REF") & (case.gen["PG"] != 0)),
            "The power of {} stays as in the case in every step, by day and night. Only a "
            'generator whose genfuel is "solar" or whose gentype is "PV" can become a site.',
        ),
        (
            gens(case.is_pv() & _is_at(case, "PV")),
            "Voltage control by {} ends in a study that takes the model's PV as its sites. "
            "They then give no reactive power.",
        ),
    ]
    return [sentence.format(listed(names, most=3)) for names, sentence in findings if names]


def _is_at(case: Case, bus_type: str) -> NDArray[np.bool_]:
    return np.asarray(case.bus["BUS_TYPE"][case.gen_bus] == columns.BUS_TYPES[bus_type])
