"""Many pairs of a step and a rating at once, each with its controls settled by a replica."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from powerflow_adapters.backends.control_rules import SettlesBatches
from powerflow_adapters.backends.protocol import Injections, draws_of
from powerflow_adapters.hosting.batch import ENTRIES_AT_ONCE, Batch
from powerflow_adapters.hosting.moves import Moves
from powerflow_adapters.hosting.question import Placed
from powerflow_adapters.opf.grid import Array, Indices, Mask, Points

# In pu or shares of a rating: what a replica may be off by.
_ERROR = 1e-5
# Moves within this share of the highest rating count as one, as those between two rungs do.
_AT_ONCE = 0.005


class Sieve:
    """For a new site whose power is in proportion to its rating.

    Args:
        batch: The steps, at the highest rating.
        errors: A row must hold at each of these.
        spreads: What is added to the rows at each step, without the site and at that rating.
    """

    def __init__(
        self, placed: Placed, batch: Batch, errors: Array, spreads: Sequence[Array] = ()
    ) -> None:
        assert isinstance(placed.feeder.backend, SettlesBatches)
        self._feeder, self._backend = placed.feeder, placed.feeder.backend
        self._batch, self._spreads = batch, spreads
        self._forecast, *self._off = (batch.unfollowed(own) for own in (0 * errors[0], *errors))

    @staticmethod
    def suits(placed: Placed) -> bool:
        """Inverters that follow the voltage would need a loop of their own."""
        is_quick = isinstance(placed.feeder.backend, SettlesBatches)
        return is_quick and not len(placed.setup.plant.followers)

    def may_fail(self, steps: Indices, low: Array, high: Array, moves: Moves) -> Mask:
        """For narrow stretches between two shares of the rating, with controls as at either end."""
        size = max(ENTRIES_AT_ONCE // 8 // len(moves.of_one), 1)
        parts = [slice(first, first + size) for first in range(0, len(steps), size)]
        return np.concatenate([self._may_fail(steps[p], low[p], high[p], moves) for p in parts])

    def _may_fail(self, steps: Indices, low: Array, high: Array, moves: Moves) -> Mask:
        pairs = np.column_stack([np.tile(steps, 2), np.append(low, high)])
        pairs, where = np.unique(pairs, axis=0, return_inverse=True)
        (first, last), steps, shares = where.reshape(2, -1), pairs[:, 0].astype(int), pairs[:, 1]
        start = moves.vector(self._feeder.file_positions)
        positions = self._backend.settled(self._scaled(self._forecast, steps, shares)[1], start)
        restless = np.isnan(positions).any(axis=1)
        positions[restless] = start
        rows = self._rows(steps, shares, positions)
        rows[restless] = np.nan
        change = positions[last] - positions[first]
        highest = np.maximum(
            rows[first] + moves.on_the_way(change), rows[last] + moves.on_the_way(-change)
        )
        found, holds = ~_hold(highest), _hold(rows)
        # Measured effects only bound a move. It can be tried out if there is no state in between.
        is_one_move = (np.count_nonzero(change, axis=1) == 1) | (high - low < _AT_ONCE)
        tried = found & holds[first] & holds[last] & is_one_move
        if tried.any():
            here, there = np.append(first[tried], last[tried]), np.append(last[tried], first[tried])
            crossed = _hold(self._rows(steps[here], shares[here], positions[there]))
            found[tried] = ~crossed.reshape(2, -1).all(axis=0)
        return found

    def _scaled(self, whole: Points, steps: Indices, shares: Array) -> tuple[Points, Injections]:
        power = whole.power_kva[steps]
        power[:, -1] *= shares
        injections = replace(draws_of(self._batch.injections(whole), steps), power_kva=power)
        return Points(power, whole.load[steps]), injections

    def _rows(self, steps: Indices, shares: Array, positions: Array) -> Array:
        feeder, found = self._feeder, []
        for whole in self._off:
            at, injections = self._scaled(whole, steps, shares)
            flows = self._backend.flows_at(injections, feeder.held.positions, positions)
            readings = feeder.readings(flows.v_pu, flows.through)
            found.append(self._batch.setup.limits.excess(readings, at))
        rows = np.max(found, axis=0)
        if self._spreads:
            bottom, top = (spread[steps] for spread in self._spreads)
            rows += bottom + shares[:, None] * (top - bottom)
        return np.asarray(rows)


def _hold(rows: Array) -> Mask:
    return np.asarray((rows <= -_ERROR).all(axis=1))
