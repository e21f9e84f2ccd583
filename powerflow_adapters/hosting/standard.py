"""The distance that probes must keep, as corrected by the risks that were confirmed."""

from powerflow_adapters.hosting.probe import Probe, Prober
from powerflow_adapters.opf.grid import Array

_Place = tuple[int, tuple[float, ...]]


class Standard:
    """Where an inverter clips, probes overstate the risk, and may be excused by as much.

    Another limit may decide at another step, at other positions or at a lower rating. So an excuse
    holds for none of those.
    """

    def __init__(self, distance: float) -> None:
        self.distance = distance
        self._excused: dict[_Place, tuple[int, float]] = {}

    def of(self, probe: Probe) -> float:
        """The distance that this probe must keep."""
        rung, distance = self._excused.get(_place(probe), (0, self.distance))
        return distance if probe.rung >= rung else self.distance

    def keeps(self, probe: Probe) -> bool:
        """Whether it does."""
        return probe.keeps(self.of(probe))

    def heights(self, probe: Probe) -> Array:
        """By how much each of its rows is broken there."""
        return probe.heights(self.of(probe))

    def excuse(self, probe: Probe, distance: float) -> None:
        """Ask only this much from the probe's rating on."""
        rung, _ = self._excused.get(_place(probe), (probe.rung, distance))
        self._excused[_place(probe)] = min(rung, probe.rung), distance

    def let_through(self, prober: Prober, rung: int) -> list[Probe]:
        """At each place, the highest probe up to this rung, if it passes only by an excuse."""
        for step, _ in self._excused:
            prober.at(step, rung)
        made = sorted(prober.made.values(), key=lambda probe: probe.rung)
        highest = {_place(probe): probe for probe in made if probe.rung <= rung}
        excused = (probe for place, probe in highest.items() if place in self._excused)
        return [probe for probe in excused if not probe.keeps(self.distance)]


def _place(probe: Probe) -> _Place:
    return probe.step, tuple(probe.positions.values())
