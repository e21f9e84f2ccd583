"""A constraint as linear rows near one decision, judged by the draws that shape the decision."""

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array, Cone, Indices, with_entries
from jointbounds.rows.black_box import BlackBoxRows, Constraint
from jointbounds.rows.linear import Rows, factor_of_samples
from jointbounds.rows.quantiles import lifted_cones
from jointbounds.search.tails import Tails

# What all the rows that are far from failing may take of the risk.
_FOR_FAR_ROWS = 0.02
_MOST_GROUPS = 300
# Risks are shared out in steps of about this much of their logarithm.
_STEP = 0.4
_DRAWS_FOR_SLOPES = 16
# Of what the decision puts into a row of a black box: its deviation, where it shows none.
_TRACE = 1e-5


class Sketch:
    """Rows with the mean and deviation of the draws, which `tails` tell how far to keep away.

    Attributes:
        aim: The joint risk to aim at.
        shares: The own risk that each row is allowed.
        floor: The share of a row that is far from failing.
        rows: The linear rows. For a black box they hold only near the decision of `fit`.
        undefined: The share of draws in which a black box gave NaN there.
    """

    def __init__(self, constraint: Constraint, draws: Array, aim: float) -> None:
        self.constraint, self.draws, self.aim = constraint, draws, aim
        self.shares = np.full(constraint.size, aim / np.sqrt(constraint.size))
        self.undefined = 0.0
        self.floor = _FOR_FAR_ROWS * aim / constraint.size
        if isinstance(constraint, Rows):
            self.tails = Tails(draws @ constraint.loading.T)
            self.rows = _with_moments(constraint, draws, self.tails)

    def fit(self, x: Array, *, new_slopes: bool = True) -> bool:
        """Look at the draws at x. False if a black box has no value in most of them."""
        given = self.constraint
        if isinstance(given, BlackBoxRows):
            return self._fit_box(given, x, new_slopes)
        if given.loading_slope is not None:
            self.tails = Tails(self.draws @ given.error_loading(x).T)
        return True

    def quantiles(self, caution: float = 0.0) -> Array:
        """Each row's distance, if the logarithm of its share is lower by `caution`."""
        quantiles = self.tails.quantiles(self.shares * np.exp(-caution))
        # Far out, make room for outcomes of a kind that the draws have not shown.
        quantiles += max(np.expm1(caution - 4), 0.0) / 5
        if isinstance(self.constraint, BlackBoxRows):
            # Clipped draws tie, and a tangent is too coarse to land on the safe side of them.
            quantiles += 0.02 * (caution + 1)
        return self.convex(quantiles)

    def even_quantiles(self) -> Array:
        """Each row's distance, if all have the same share."""
        return self.convex(self.tails.quantiles(np.full(len(self.shares), self.aim / 4)))

    def convex(self, quantiles: Array) -> Array:
        """With noise on the coefficients, a distance below 0 is no cone."""
        return quantiles if self.rows.loading_slope is None else np.maximum(quantiles, 0.0)

    def near(self, x: Array) -> Indices:
        """The rows with a risk worth counting, the riskiest first."""
        at = self.rows.margins(x)
        risks = self.tails.risks(at.t) * (at.std > 0)
        order = np.argsort(-risks, kind="stable")
        return order[risks[order] > self.floor / 3]

    def _fit_box(self, box: BlackBoxRows, x: Array, new_slopes: bool) -> bool:
        # The function may write into its argument.
        values = box.values(x, self.draws.copy())
        defined = (values < np.inf).all(axis=1)
        self.undefined = 1 - float(defined.mean())
        if self.undefined > 0.5 or defined.sum() < 2:
            return False
        values = values[defined]
        if not (finite := values > -np.inf).all():
            values = np.where(finite, values, np.where(finite, values, -1.0).min(axis=0))
        self.tails = tails = Tails(values)
        if new_slopes:
            self._slope = np.zeros((box.size, len(x)))
            self._slope[:, box.columns] = self._tail_slopes(box, x, self.draws[defined])
        trace = _TRACE * (np.abs(self._slope) @ np.abs(x) + np.abs(tails.mean))
        self.rows = Rows(
            offset=tails.mean - self._slope @ x,
            slope=self._slope,
            loading=np.where(tails.std > 0, tails.std, trace)[:, None],
            eps=box.eps,
        )
        return True

    def _tail_slopes(self, box: BlackBoxRows, x: Array, draws: Array) -> Array:
        """Each row's mean slope in a few draws whose rank is near that of its share."""
        tails = self.tails
        wanted = np.maximum(self.shares * tails.count, 5.0)
        weights = np.exp(-(np.log(tails.ranks / wanted) ** 2)) + 1e-12
        risks = tails.risks(-tails.mean / np.maximum(tails.std, 1e-100))
        wants, chosen = np.minimum(risks / self.shares, 1.0) + 1e-6, []
        free = weights.copy()
        for _ in range(min(_DRAWS_FOR_SLOPES + min(box.size, 16), len(draws))):
            chosen.append(int(np.argmax(free @ wants)))
            # Rows that this draw serves need the next one less.
            wants, free[chosen[-1]] = wants * (1 - 0.3 * free[chosen[-1]]), 0.0
        slopes = box.slopes(x, draws[chosen])
        weights = weights[chosen][:, :, None] * np.isfinite(slopes)
        total = (weights * np.where(np.isfinite(slopes), slopes, 0.0)).sum(axis=0)
        return np.asarray(total / np.maximum(weights.sum(axis=0), 1e-300))


class Sharing:
    """Cones that let a solve share a sketch's risk among groups of rows that fail together.

    Each group has two auxiliary variables, from column `first`: the fall of its risk's
    logarithm, and its risk in even shares.

    Attributes:
        quantiles: For the rows that take no part, and -inf for the others.
        cones: Empty if there is nothing to share.
        width: The number of auxiliary variables.
    """

    def __init__(self, sketch: Sketch, x: Array, first: int) -> None:
        self._sketch, self.width = sketch, 0
        self.cones: list[Cone] = []
        self._near = near = sketch.near(x)
        if len(near):
            # A far row that fails with a near one may come as near at no further risk.
            far = np.setdiff1d(np.arange(len(sketch.shares)), near)
            groups = sketch.tails.groups(np.append(near, far), _MOST_GROUPS, leaders=len(near))
            self._group, joined = groups[: len(near)], groups[len(near) :]
            self._followers, self._followed = far[joined >= 0], joined[joined >= 0]
            self._even_out(x)
        self.quantiles = sketch.quantiles()
        if len(near) and 1 < (count := int(self._group.max()) + 1) <= _MOST_GROUPS:
            self.width = 2 * count
            self.cones = self._cones(x, first + np.arange(self.width))
            self.quantiles[near] = -np.inf

    def adopt(self, auxiliary: Array) -> None:
        """Take the shares that the solve has chosen."""
        if self.width:
            self._set(self._risks * np.exp(-auxiliary[: self.width // 2]))

    def _even_out(self, x: Array) -> None:
        """Work out what the groups' risks may add up to, and split it as it is at x."""
        sketch, near, group = self._sketch, self._near, self._group
        own = sketch.tails.risks(sketch.rows.margins(x).t)[near]
        risks = np.zeros(group.max() + 1)
        np.maximum.at(risks, group, own)
        aim = max(sketch.aim - sketch.undefined, sketch.aim / 4)
        self._budget = aim / sketch.tails.overlap(near, own * aim / risks.sum(), aim)
        # A start that is nearer to even shares keeps the tails' slopes right.
        self._set(risks + 0.2 * risks.mean())

    def _set(self, risks: Array) -> None:
        sketch = self._sketch
        self._risks = risks * self._budget / risks.sum()
        sketch.shares = np.full(len(sketch.shares), sketch.floor)
        sketch.shares[self._near] = np.maximum(self._risks[self._group], sketch.floor)
        sketch.shares[self._followers] = np.maximum(self._risks[self._followed], sketch.floor)

    def _cones(self, x: Array, columns: Indices) -> list[Cone]:
        sketch, near, count = self._sketch, self._near, len(self._risks)
        rise = np.maximum((sketch.quantiles(1.0) - sketch.quantiles(-1.0)) / 2, 0.01)
        weights = (rise * sketch.rows.margins(x).std)[near]
        cones = lifted_cones(sketch.rows, near, self.quantiles[near], weights, columns[self._group])
        # Tangents of risk = exp(log - fall), at these logarithms of a number of even shares.
        log = np.log(self._risks * count / self._budget)
        points = np.arange(-4.0, np.log(count) + _STEP, _STEP)
        heights, (falls, risks) = np.exp(points)[:, None], np.split(columns, 2)
        limits = (heights * (points[:, None] - 1 - log)).ravel()
        tangents, every = Cone("nonneg", np.empty((len(limits), 0)), limits), np.arange(len(limits))
        with_entries(tangents, every, np.tile(falls, len(points)), -heights.repeat(count))
        with_entries(tangents, every, np.tile(risks, len(points)), -np.ones(len(limits)))
        total = Cone("nonneg", np.full(count, 1 / count), [1.0]).on(risks)
        deepest = Cone("nonneg", np.eye(count), log - points[0] + 1).on(falls)
        return [*cones, tangents, total, deepest]


def _with_moments(rows: Rows, draws: Array, tails: Tails) -> Rows:
    """The rows under the mean and covariance of these draws alone."""
    offset = rows.offset + tails.mean
    if rows.loading_slope is None:
        return Rows(offset=offset, slope=rows.slope, loading=tails.std[:, None], eps=rows.eps)
    count, p = draws.shape
    means = sparse.kron(sparse.eye_array(rows.size), draws.mean(axis=0)[None], format="csr")
    factor = factor_of_samples(draws)
    if 4 * p > count:
        # With so few draws, a decision could cancel the noise in them and in no others.
        doubt = p / (p + count)
        own = np.diag(draws.std(axis=0, ddof=1))
        factor = np.hstack([np.sqrt(1 - doubt) * factor, np.sqrt(doubt) * own])
    return Rows(
        offset=offset,
        slope=sparse.csr_array(rows.slope) + sparse.csr_array(means @ rows.loading_slope),
        loading=rows.loading,
        loading_slope=sparse.csr_array(rows.loading_slope),
        factor=factor,
        eps=rows.eps,
    )
