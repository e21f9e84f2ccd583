"""What a move of each control does, to the limits and to what the controls sense."""

import copy
from contextlib import suppress

import numpy as np

from powerflow_adapters.backends.control_rules import HasControlRules
from powerflow_adapters.backends.protocol import FeederError, Injections
from powerflow_adapters.hosting.probe import Probe
from powerflow_adapters.hosting.question import Placed
from powerflow_adapters.opf.controls import Positions
from powerflow_adapters.opf.grid import Array, Points

# The effects are measured at one operating point, and differ by this share at others.
_SPREAD = 0.04
# A tap changes the current of a site by as much as its voltage, whichever way the flow ran before.
_MOST_VOLTAGE_STEP = 0.02
# A measured effect on a flow counts so many times, since errors make the flow larger.
_FLOW_MARGIN = 1.5
# Measuring pays if an error of so many deviations brings a loading this near to its limit.
_FAR_ERROR, _NEAR_A_RATING = 2.5, 0.1


class Moves:
    """Measured once, without the new site, and shared by all buses.

    Attributes:
        effects: Of one step up of each control on each row, of shape (controls, rows).
        doubts: How far each of those may be off.
        rules: By which the controls move, if the backend tells them.
    """

    def __init__(self, placed: Placed, step: int, positions: Positions) -> None:
        feeder, setup = placed.feeder, placed.setup
        self._names, backend = list(positions) if placed.settles else [], feeder.backend
        feeder.move_controls(feeder.file_positions)
        self._start = self.vector(feeder.file_positions)
        self._sensing = backend if placed.settles and isinstance(backend, HasControlRules) else None
        self.rules = self._sensing.control_rules() if self._sensing else None
        rows = len(setup.limits.elements)
        effects = self._measured(placed, step, 0, positions, with_sensors=True)
        self.effects, self._on_sensors = np.split(effects, [rows], axis=1)
        self.doubts = _SPREAD * np.abs(self.effects)
        self._first_flow = rows - len(setup.loading.elements)
        of_voltages, of_flows = np.split(self.effects, [self._first_flow], axis=1)
        voltage_step = np.minimum(np.abs(of_voltages).max(axis=1), _MOST_VOLTAGE_STEP)
        self._through_loads = np.abs(of_flows)
        self.doubts[:, self._first_flow :] = np.maximum(self._through_loads, voltage_step[:, None])
        of_flows[:] = 0

    @property
    def of_one(self) -> Array:
        """The most that each row rises by a single step of any one control."""
        return np.asarray((np.abs(self.effects) + self.doubts).max(axis=0, initial=0))

    def beside(self, placed: Placed, top: Probe) -> "Moves":
        """For ratings up to this probe's. Most taps hardly touch the current of a given site."""
        timeline, flows = placed.question.timeline, slice(self._first_flow, None)
        near = (top.mean + _FAR_ERROR * top.std)[flows].max(initial=-1) > -_NEAR_A_RATING
        if not (self._names and near) or timeline.loads or timeline.load_scale[top.step] <= 0:
            return self
        kw = placed.question.ladder.kw(top.rung)
        with_site = self._measured(placed, top.step, kw, top.positions, with_sensors=False)
        most_load = timeline.load_scale.max() / timeline.load_scale[top.step]
        most = _FLOW_MARGIN * np.maximum(
            np.abs(with_site[:, flows]), most_load * self._through_loads
        )
        narrow = copy.copy(self)
        narrow.doubts = self.doubts.copy()
        narrow.doubts[:, flows] = np.minimum(self.doubts[:, flows], most)
        return narrow

    def _measured(
        self, placed: Placed, step: int, kw: float, positions: Positions, *, with_sensors: bool
    ) -> Array:
        feeder, problem = placed.feeder, placed.problem(step, kw)
        feeder.move_controls(positions)
        point = problem.point(problem.setup.plant.idle)
        at = Points(point.power_kva, feeder.load_of(point))

        def read(moved: Positions) -> Array:
            feeder.move_controls(moved)
            rows = problem.setup.limits.excess(feeder.read(point), at)[0]
            return np.append(rows, self.sensed(point)) if with_sensors else rows

        here = read(positions)
        effects = np.zeros((len(self._names), len(here)))
        for name, effect in zip(self._names, effects, strict=True):
            for sign in (1, -1):
                with suppress(FeederError, ValueError):  # the end of its range
                    effect[:] = sign * (read({**positions, name: positions[name] + sign}) - here)
                    break
        return np.nan_to_num(effects, nan=1.0)

    def vector(self, positions: Positions) -> Array:
        """The positions of the controls that move."""
        return np.array([positions[name] for name in self._names], dtype=float)

    def most(self, low: Array, high: Array) -> Array:
        """The most that each row rises if each control moves by something from low to high."""
        low, high = low[:, None], high[:, None]
        rises = (move * self.effects + np.abs(move) * self.doubts for move in (low, high))
        return np.maximum(*rises).sum(axis=0)

    def on_the_way(self, change: Array) -> Array:
        """The most that each row rises while the controls make a change, or each of several."""
        up, down = (np.maximum(self.doubts + sign * self.effects, 0) for sign in (1, -1))
        return np.asarray(np.maximum(change, 0) @ up + np.maximum(-change, 0) @ down)

    def sensed(self, injections: Injections) -> Array:
        """With the controls where they stand. Without `rules`, there is no column."""
        if self._sensing is None or self.rules is None:
            return np.zeros((len(injections.load_scale), 0))
        return self._sensing.sensed(injections)

    def at_start(self, sensed: Array, positions: Array) -> Array:
        """What would be sensed at the file's positions, from what is at these."""
        return sensed + (self._start - positions) @ self._on_sensors

    def predicted(self, sensed_at_start: Array) -> Array:
        """Where the controls settle by the `rules`, in each draw."""
        assert self.rules is not None
        return self.rules.rest_if_linear(self._start, sensed_at_start, self._on_sensors)
