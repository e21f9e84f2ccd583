"""Make one multiplier scale every load, from the size at which the script leaves it."""

from dataclasses import dataclass
from math import hypot
from typing import Any

from powerflow_adapters.backends.opendss.script import Command

_FIXED_KVAR_MODELS = (6, 7)
_VARIABLE, _FIXED = 0, 1
_WHOLE_MATRIX = 2


@dataclass(frozen=True)
class NominalLoad:
    """A load at a scale of 1.

    Attributes:
        rescaled: Whether LoadMult or growth has made it differ from what the script wrote.
        fixed_kvar: Whether the engine's multipliers skip its kvar.
        fixed: Whether the script gave it the status that ignores shapes.
    """

    name: str
    kva: complex
    rescaled: bool
    fixed_kvar: bool
    fixed: bool


class FreedLoads:
    """Folds the script's LoadMult and growth into the engine's loads, and makes all variable.

    Attributes:
        loads: Those in service, in the engine's order.
        fixed_kvar: By the engine's index, the kvar that its LoadMult skips.
        commands: What a script must repeat, besides the sizes.
    """

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self.notes: list[str] = []
        self.commands: list[Command] = []
        self.fixed_kvar: dict[int, float] = {}
        multiplier, growth = dss.Solution.LoadMult(), self._end_growth()
        unscaled = sum(load.Status() != _VARIABLE for load in dss.Loads)
        self.loads = [self._free(multiplier, growth.get(load.Idx(), 1.0)) for load in dss.Loads]
        dss.Solution.LoadMult(1.0)
        if multiplier != 1:
            self.notes.append(
                f"The script sets LoadMult={multiplier:g}. The load profile multiplies that."
            )
        if unscaled:
            self.commands.append(("BatchEdit", "Load..*", "Status=Variable"))
            self.notes.append(
                f"Loads with status fixed or exempt ({unscaled} in the model) follow the load "
                "profile like the others."
            )

    def _free(self, multiplier: float, growth: float) -> NominalLoad:
        load = self._dss.Loads
        fixed_kvar, status = load.Model() in _FIXED_KVAR_MODELS, load.Status()
        factor = growth * multiplier if status == _VARIABLE else growth
        if status != _VARIABLE:
            load.Status(_VARIABLE)
        kva = complex(load.kW(), load.kvar())
        if factor != 1:
            kva = complex(factor * kva.real, kva.imag if fixed_kvar else factor * kva.imag)
            load.kW(kva.real)
            load.kvar(kva.imag)
        if fixed_kvar:
            self.fixed_kvar[load.Idx()] = kva.imag
        return NominalLoad(load.Name(), kva, factor != 1, fixed_kvar, status == _FIXED)

    def _end_growth(self) -> dict[int, float]:
        """Go back to year 0, and give the factor by which the engine had grown each load."""
        solution = self._dss.Solution
        year, hour = solution.Year(), solution.DblHour()
        if not year:
            return {}
        grown = self._admittances()
        solution.Year(0)
        solution.DblHour(hour)
        self.commands.append(("Set", "", "Year=0"))
        growth = {i: round(grown[i] / own, 12) for i, own in self._admittances().items() if own}
        if set(growth.values()) - {1.0}:
            self.notes.append(
                f"The script sets Year={year}, so the loads have grown. The load profile "
                "multiplies that."
            )
        return growth

    def _admittances(self) -> dict[int, float]:
        dss = self._dss
        for _ in dss.Loads:
            dss.Properties.Value("Class", dss.Properties.Value("Class"))  # Any edit renews YPrim.
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        return {load.Idx(): hypot(*dss.CktElement.YPrim()[:2]) for load in dss.Loads}
