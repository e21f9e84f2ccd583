"""The capacity of a bus: the first edge over all steps, confirmed in the nonlinear power flow."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import cast

import numpy as np

import jointbounds as jb
from powerflow_adapters.backends.names import listed
from powerflow_adapters.backends.protocol import HasControls
from powerflow_adapters.hosting.cells import Suspect
from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.probe import Probe, Prober, distance_of
from powerflow_adapters.hosting.question import Placed, Question
from powerflow_adapters.hosting.screen import Screen
from powerflow_adapters.hosting.standard import Standard
from powerflow_adapters.hosting.walk import Edge, Walk
from powerflow_adapters.opf.grid import Array
from powerflow_adapters.results.capacities import OVERLOADED, Capacity

RESTLESS = (
    "Regulators or capacitors do not come to rest at some ratings. Those were judged at the "
    "positions where the controls were stopped."
)
UNCONFIRMED = (
    "The risk could not be confirmed near the first limit, so the capacity was lowered until it "
    "could. It may be more than 2 % too low."
)
OVERSTATED = (
    "The risk is well under eps at the reported rating, but no larger one could be confirmed. "
    "The capacity may be more than 2 % too low."
)
BELOW_ZERO = (
    "At the step that decides, a large error takes the new site's power below zero, where it acts "
    "as a load. The capacity may be too low."
)

# In deviations: what the interval of a confirmed risk needs, and what is too little to search for.
_ALLOWANCE, _WORTH_A_SEARCH = 0.012, 0.06
# With errors of 10 %, this is worth about 2 % of a capacity.
_MUCH_SLACK = 0.25
# Many steps come close to the one that decides. Giving up so many rungs spares solving them.
_SPARED_RUNGS = 2
_ROUNDS = 8
# As a share of the feeder's load.
_FIRST_GUESS = 0.5


class Disagreement(Exception):
    """At an answer, the true backend has other positions or readings than its stand-in."""


class Search:
    """Answers a question bus by bus. An answer does not depend on those before it."""

    def __init__(self, question: Question, judge: Question | None = None) -> None:
        """`judge` is the same question on the true backend, if this one has a stand-in."""
        self._question, self._ladder, self._judge = question, question.ladder, judge
        self._quantile = distance_of(question.settings.eps)
        self._lead = int(np.lexsort((question.timeline.load_scale, -question.sun))[0])
        self._sunny = np.flatnonzero(question.sun > 0)
        self._screens: dict[float, Screen] = {}

    def without_new_site(self) -> Capacity | None:
        """What every bus gets if some step is unsafe as the feeder is."""
        with self._restored():
            prober, steps = self._base, np.arange(len(self._question.timeline))
            screen, top = self._screen(self._quantile), prober.at(self._lead, 0)
            for suspect in screen.suspects(
                prober, steps, top, self._moves, partial(self._seen, prober)
            ):
                probe = prober.at(suspect.step, 0)
                if probe.keeps(self._quantile + _WORTH_A_SEARCH):
                    continue
                if (
                    probe.diverged
                    or (risk := prober.risk(probe)).high > self._question.settings.eps
                ):
                    share = 1.0 if probe.diverged else risk.value
                    return self._answer(prober, "", Edge(probe, probe), share)
        return None

    def capacity(self, bus: str) -> Capacity:
        """At a feeder that is safe without the new site."""
        with self._restored():
            prober, eps = Prober(Placed(self._question, bus)), self._question.settings.eps
            standard = Standard(self._quantile + _ALLOWANCE)
            confirmed: Capacity | None = None
            slack = 0.0
            for round_ in range(2 * _ROUNDS):
                edge = self._first_edge(prober, standard)
                safe = edge.safe if edge else self._riskiest_at_the_top(prober)
                if not safe.rung:
                    return confirmed or self._answer(prober, bus, edge, prober.risk(safe).value)
                risk = prober.risk(safe)
                if risk.high > eps:
                    if confirmed:
                        break
                    fitting = min(self._fitting(safe, risk), self._quantile + 1)
                    standard = Standard(max(standard.distance, fitting) + _ALLOWANCE * 2**round_)
                    continue
                # What was excused at a lower rating may have become a true risk since.
                others = (p for p in standard.let_through(prober, safe.rung) if p is not safe)
                if any(prober.risk(probe).high > eps for probe in others):
                    break
                confirmed = self._answer(prober, bus, edge, risk.value)
                slack = self._ease(standard, safe, risk) if edge else 0.0
                beyond = edge.unsafe if edge and not edge.unsafe.diverged else safe
                if beyond.positions != safe.positions:
                    slack = max(slack, self._ease(standard, beyond, prober.risk(beyond)))
                if slack <= _WORTH_A_SEARCH:
                    break
            if confirmed is None:
                return self._retreat(prober, bus, Edge(safe, edge.unsafe if edge else safe))
            if slack > _MUCH_SLACK:
                return confirmed._replace(warnings=(*confirmed.warnings, OVERSTATED))
            return confirmed

    def _fitting(self, probe: Probe, risk: jb.Estimate) -> float:
        """The distance at which probes like this one just keep ε."""
        return self._quantile + _ALLOWANCE + probe.distance - distance_of(risk.value)

    def _ease(self, standard: Standard, probe: Probe, risk: jb.Estimate) -> float:
        """By how much the probe was asked too much. If that is worth a search, it is excused."""
        asked, fitting = standard.of(probe), self._fitting(probe, risk)
        if risk.high > self._question.settings.eps or probe.distance >= asked + 0.5:
            return 0.0
        if asked - fitting > _WORTH_A_SEARCH:
            standard.excuse(probe, max(fitting, asked - 0.5))
        return asked - fitting

    @contextmanager
    def _restored(self) -> Iterator[None]:
        feeder = self._base.placed.feeder
        try:
            _ = self._moves
            feeder.move_controls(feeder.file_positions)
            yield
        finally:
            feeder.move_controls(feeder.file_positions)

    @cached_property
    def _base(self) -> Prober:
        return Prober(Placed(self._question, self._question.sites[-1].bus))

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._base.placed, self._lead, self._base.at(self._lead, 0).positions)

    @cached_property
    def _base_positions(self) -> Array:
        """Where the controls settle at each step without the new site."""
        steps = range(len(self._question.timeline) if self._base.placed.settles else 1)
        return np.array([self._moves.vector(self._base.settled(step, 0)[0]) for step in steps])

    def _screen(self, distance: float) -> Screen:
        """For rows that must keep this distance together."""
        reach = float(np.ceil(50 * distance) / 50)
        if reach not in self._screens:
            self._screens[reach] = Screen(self._base, self._moves, self._lead, reach)
        return self._screens[reach]

    def _seen(self, prober: Prober) -> Array:
        """Every position that the controls are known to take."""
        own = [self._moves.vector(probe.positions) for probe in prober.made.values()]
        return np.vstack([self._base_positions, *own])

    def _first_edge(self, prober: Prober, standard: Standard) -> Edge | None:
        def walk() -> Walk:
            return Walk(prober, moves, standard)

        def top() -> int:
            return edge.safe.rung if edge else self._ladder.top

        def lower(low: int, high: int, step: int) -> Edge | None:
            return (low < top() and walk().first_edge(step, low, min(high, top()))) or edge

        lead, screen, moves = self._lead, self._screen(standard.distance), self._moves
        edge = walk().some_edge(lead, self._first_guess(prober))
        if not top():
            return edge
        highest = prober.at(lead, top())
        moves, close = moves.beside(prober.placed, highest), list[Suspect]()
        seen = partial(self._seen, prober)
        for suspect in screen.suspects(prober, self._sunny, highest, moves, seen, top):
            if edge and suspect.low >= top() - _SPARED_RUNGS:
                close.append(suspect)
            else:
                edge = lower(*suspect)
        for suspect in sorted(close):
            if edge and suspect.low < top():
                below = prober.at(edge.safe.step, suspect.low)
                if standard.keeps(below):
                    return Edge(below, edge.unsafe)
                edge = lower(*suspect)
        return edge

    def _first_guess(self, prober: Prober) -> int:
        prober.made.setdefault((self._lead, 0), self._base.at(self._lead, 0))
        return self._ladder.rung(_FIRST_GUESS * max(prober.placed.feeder.load_kw(None), 1.0))

    def _riskiest_at_the_top(self, prober: Prober) -> Probe:
        probes = [probe for probe in prober.made.values() if probe.rung == self._ladder.top]
        return min(probes, key=lambda probe: probe.distances.min())

    def _retreat(self, prober: Prober, bus: str, edge: Edge) -> Capacity:
        """Where probes are no guide to the risk, only confirmed ratings count."""
        safe, unsafe = edge
        while (risk := prober.risk(safe)).high > self._question.settings.eps and safe.rung:
            safe = prober.at(safe.step, self._ladder.rung(0.8 * self._ladder.kw(safe.rung)))
        answer = self._answer(prober, bus, Edge(safe, unsafe), risk.value)
        return answer._replace(warnings=(*answer.warnings, UNCONFIRMED))

    def _answer(self, prober: Prober, bus: str, edge: Edge | None, risk: float) -> Capacity:
        rung = edge.safe.rung if edge else self._ladder.top
        safe = edge.safe if edge else self._riskiest_at_the_top(prober)
        if self._judge and bus:
            cast(HasControls, self._judge.backend).set_positions(
                prober.placed.feeder.file_positions
            )
            if not prober.agrees_with(Prober(Placed(self._judge, bus)), safe):
                raise Disagreement
        below = [probe for probe in prober.made.values() if probe.rung <= rung]
        restless = any(not (probe.at_rest or probe.diverged) for probe in below)
        kw = self._ladder.kw(rung)
        warnings: tuple[str, ...] = (RESTLESS,) if restless else ()
        if prober.overloaded:
            warnings += (OVERLOADED.format(listed(sorted(prober.overloaded), most=3)),)
        if edge is None:
            return Capacity(bus, kw, "unlimited", "", "", "", risk, warnings)
        unsafe, setup = edge.unsafe, prober.placed.setup
        kind, element = "divergence", ""
        if not unsafe.diverged:
            row = int(np.argmin(-unsafe.mean / np.maximum(unsafe.std, 1e-14)))
            element, nodes = setup.limits.elements[row], len(setup.voltage.elements)
            is_flow = row >= nodes * len(setup.voltage.sides)
            kind = "loading" if is_flow else "overvoltage" if row < nodes else "undervoltage"
        if kind == "undervoltage" and prober.goes_negative(unsafe):
            warnings += (BELOW_ZERO,)
        status = "limited" if unsafe.rung else "unsafe"
        time = self._question.timeline.labels[unsafe.step]
        return Capacity(bus, kw, status, kind, element, time, risk, warnings)
