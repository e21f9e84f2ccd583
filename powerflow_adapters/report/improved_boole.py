"""What the improvement of Baker and Toomey (2017) on Boole's rule made of its chance."""

from dataclasses import dataclass

import numpy as np

from powerflow_adapters.results.record import Record

# A smaller share of the cost is no saving.
_NO_SAVING = 1e-4


@dataclass(frozen=True)
class Gain:
    """The gain from counting the chance that all limits break at once.

    Attributes:
        method: The name of the method that estimated that chance.
        limits: The n of Boole.
        p_all: The highest such chance.
        extra: The most that this added to each limit's share of eps, as a fraction of it.
        saving: Against Boole's rule; NaN if that was not run.
    """

    method: str
    limits: int
    p_all: float
    extra: float
    saving: float

    @property
    def is_nothing(self) -> bool:
        """Whether it leaves the cost as it is or, where that is not known, the shares of eps."""
        return self.extra < 0.001 if np.isnan(self.saving) else self.saving < _NO_SAVING


def gain_in(record: Record) -> Gain | None:
    """Of the first method that reports the chance that all limits break, if there is one."""
    settings = record.settings
    voltages = len(settings["monitor"]) * (1 if settings["v_min"] is None else 2)
    n = settings["boole_n"] or voltages + record.rated_places
    for method, columns in record.by_method.items():
        p_all = float(np.fmax.reduce(columns["p_all"]))
        if not np.isnan(p_all):
            saving = record.totals[method]["saving_vs_boole"]
            return Gain(method, n, p_all, (n - 1) * p_all / settings["eps"], saving)
    return None
