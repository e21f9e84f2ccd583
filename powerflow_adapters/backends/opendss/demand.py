"""The loads' sizes in the engine."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.loads import Load
from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name, each
from powerflow_adapters.backends.opendss.wiring import GROUND

# One multiplier for all loads, of shape (1,), or one for each.
Multipliers = NDArray[np.float64]
NOMINAL: Multipliers = np.ones(1)


class Demand:
    """Multiplies the loads' P and Q, all alike or one by one."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._edited: Multipliers | None = None

    def set(self, multipliers: Multipliers) -> None:
        """Give the loads these multiples of their nominal size."""
        if (multipliers == multipliers[0]).all():
            if self._edited is not None:
                self._edit(np.ones_like(self._edited))
                self._edited = None
            self._circuit.scale_loads(float(multipliers[0]))
        else:
            self._circuit.scale_loads(1.0)
            self._edit(multipliers)

    def groups(self) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """Sets of loads that share no conductor, as pairs of arrays: a load, and one of its own."""
        dss = self._circuit.dss
        next_group: dict[int, int] = defaultdict(int)
        groups: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for load, _ in enumerate(each(dss.Loads)):
            conductors = sorted(set(dss.CktElement.NodeRef()) - {GROUND})
            group = max(next_group[conductor] for conductor in conductors)
            next_group.update(dict.fromkeys(conductors, group + 1))
            groups[group] += [(load, conductor) for conductor in conductors]
        return [(pairs[:, 0], pairs[:, 1]) for pairs in map(np.array, groups.values())]

    @cached_property
    def on_floating_stars(self) -> list[int]:
        """The engine's indices of loads with a conductor that only loads and generators touch."""
        dss = self._circuit.dss
        ends = {dss.Loads.Idx(): dss.CktElement.NodeRef()[-1] for _ in each(dss.Loads)}
        stars = set(ends.values()) - {GROUND}
        for elements in (dss.Vsources, dss.PDElements):
            for _ in each(elements):
                if not stars:
                    break
                stars.difference_update(dss.CktElement.NodeRef())
        return [index for index, conductor in ends.items() if conductor in stars]

    def describe(self) -> list[Load]:
        """The loads in service, at their nominal size."""
        self.set(NOMINAL)
        dss, loads = self._circuit.dss, self._circuit.dss.Loads
        return [
            Load(
                dss.CktElement.Name().lower(),
                bus_name(dss.CktElement.BusNames()[0]),
                complex(loads.kW(), loads.kvar()),
            )
            for _ in each(loads)
        ]

    @cached_property
    def _nominal(self) -> list[tuple[int, float, float]]:
        loads = self._circuit.dss.Loads
        return [(loads.Idx(), loads.kW(), loads.kvar()) for _ in each(loads)]

    def _edit(self, multipliers: Multipliers) -> None:
        nominal, loads = self._nominal, self._circuit.dss.Loads
        changed = np.flatnonzero(multipliers != (1.0 if self._edited is None else self._edited))
        for load, multiplier in zip(changed.tolist(), multipliers[changed].tolist(), strict=True):
            index, kw, kvar = nominal[load]
            loads.Idx(index)
            loads.kW(multiplier * kw)
            loads.kvar(multiplier * kvar)
        self._edited = multipliers.copy()
