"""What a few draws tell of each row's tail. It shapes a decision, and promises nothing."""

import numpy as np
from scipy.special import digamma, ndtri

from jointbounds.conic.cone import Array, Indices

# Beyond this rank the draws are too sparse, and an exponential tail continues them.
_LAST_RANK = 24
# Rows fail together if they have this share of their highest draws in common.
_TOGETHER = 0.7


class Tails:
    """Rows in units of their own deviation, about their own mean.

    Args:
        values: Of shape (draws, rows). A row that does not vary is taken for normal.

    Attributes:
        ranks: Each draw's place in each row, from 1 for the highest.
    """

    def __init__(self, values: Array) -> None:
        self.count = count = len(values)
        self.mean, self.std = values.mean(axis=0), values.std(axis=0, ddof=1)
        self.std[self.std <= 1e-14 * np.abs(self.mean)] = 0.0
        scores = (values - self.mean) / np.where(self.std > 0, self.std, 1.0)
        places = np.arange(1, count + 1)
        scores[:, self.std == 0] = -ndtri(places / (count + 1))[:, None]
        order = np.argsort(-scores, axis=0)
        self._sorted = np.take_along_axis(scores, order, axis=0)
        self.ranks = np.empty_like(order)
        np.put_along_axis(self.ranks, order, places[:, None], axis=0)
        self._last = max(min(_LAST_RANK, count // 12), min(count // 3, 4), 1)
        self._decay = _decay(self._sorted, self._last)

    def quantiles(self, risks: Array) -> Array:
        """The distance at which each row has this own risk."""
        rank, every = risks * (self.count + 1), np.arange(len(risks))
        place = np.clip(rank, self._last, self.count) - 1
        above = np.minimum(place.astype(np.intp), self.count - 2)
        high, low = self._sorted[above, every], self._sorted[above + 1, every]
        beyond = np.maximum(np.log(self._last / rank), 0.0)
        return np.asarray(high + (place - above) * (low - high) + self._decay * beyond)

    def risks(self, distances: Array) -> Array:
        """Each row's own risk at this distance."""
        beyond = (distances - self._sorted[self._last - 1]) / self._decay
        counted = (self._sorted > distances).sum(axis=0)
        rank = np.where(beyond >= 0, self._last * np.exp(-np.clip(beyond, 0, 200)), counted)
        return np.asarray(rank / (self.count + 1))

    def groups(self, rows: Indices, most: int, leaders: int) -> Indices:
        """A number for each of these rows, which it shares with an earlier one that it fails with.

        Only the first `leaders` rows start a group, and after `most` groups they get one each.
        Other rows that join none get -1.
        """
        top = max(self.count // 10, 2 * self._last)
        high = self.ranks[:, rows] <= top
        group, left = np.full(len(rows), -1), np.arange(len(rows))
        number = 0
        while len(left) and left[0] < leaders and number < most:
            joins = high[high[:, left[0]]][:, left].sum(axis=0) >= _TOGETHER * top
            group[left[joins]], left, number = number, left[~joins], number + 1
        left = left[left < leaders]
        group[left] = number + np.arange(len(left))
        return group

    def overlap(self, rows: Indices, risks: Array, total: float) -> float:
        """The joint risk of these rows at these own risks, as a share of `total`.

        Risks too small to count are raised together, and only the ranks matter.
        """
        lift = max(self._last / (self.count * risks.max()), 1.0)
        joint = (self.ranks[:, rows] <= lift * risks * self.count + 0.5).any(axis=1).mean()
        if joint > 0.9:
            return 1.0
        # As a rate, since even independent rows overlap once their risks are raised.
        return float(np.clip(np.log1p(-joint) / np.log1p(-min(total, 0.9)) / lift, 0.1, 2.0))


def _decay(ordered: Array, last: int) -> Array:
    """How far each row's quantile moves beyond the `last` rank, as its risk falls by a factor e."""
    top = min(4 * last, len(ordered) - 1)
    excess = ordered[:top].mean(axis=0) - ordered[top]
    # Few tails are exponential. Together, the rows' highest draws tell how much that is off.
    ranks, varies = np.arange(1, min(last, 5)), excess > 0
    if len(ranks):
        rise = (ordered[ranks - 1] - ordered[last - 1]).sum(axis=0)[varies] / excess[varies]
        ratios = np.clip(rise / (digamma(last) - digamma(ranks)).sum(), 0.2, 2.5)
        excess = excess * np.append(ratios, 1.0).mean()
    return np.asarray(np.maximum(excess, 1e-3))
