"""A convex model of the quantiles of a guide's rows, near one decision.

Each row must hold on its own with the level's probability, and the worst of them must too. The
draws about the worst row's quantile are grouped by the row that is worst in them. Each group has a
variable for its own worst row, so corners where rows meet are exact. A row is *flat* if its noise
is clipped before its quantile. It then holds or fails outright, and is kept just within its limit.
"""

from dataclasses import dataclass, replace

import numpy as np

from jointbounds.conic.cone import Array, Cone, Indices
from jointbounds.conic.program import ConeProgram, Point
from jointbounds.nonlinear.guided.guide import Guide, tails_of
from jointbounds.rows.model import quantile_of

# A row's spread is measured out to levels this many times higher and lower.
_SPAN = 2.5
# Half the width of the band of draws that give a slope, in the logarithm of the level.
_BAND = 0.7
_FLAT = 0.01
# For the function's own tolerance: in deviations, and of what the decision can do to a row.
_CUSHION, _CUSHION_OF_REACH = 2e-3, 2e-4
# In a row's own spreads.
_MISFIT = 0.04
_RIVALS = 4
_AXES, _DRAWS_FOR_AXES = 6, 256
_SLOPES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Move:
    """A solved step.

    Attributes:
        price: The cost of lowering every limit by one of its own spreads.
        steepness: Likewise, by one deviation.
        spends: Whether any of that falls on rows that are not flat.
        gain: What the step saves, with the limits met at that price.
    """

    point: Point
    price: float = 0.0
    steepness: float = 0.0
    spends: bool = False
    gain: float = 0.0


class Heights:
    """The model at x.

    Attributes:
        flat: Which of the guide's rows are.
        limits: Each row's, and then the joint one, which hold where they are at most 0.
    """

    def __init__(self, guide: Guide, x: Array, level: float, scale: Array) -> None:
        self._guide, self.x, self._level, self._scale = guide, x, level, scale
        self._hazard = max(quantile_of(level), 0.0) + 0.35
        values, self._rows = guide.fixed_values(x), guide.rows
        self._ranks = guide.ranks(x)
        levels = np.array([min(level * _SPAN, (1 + level) / 2), level, level / _SPAN])
        own = np.array(
            [np.interp(levels, t, v[o]) for v, (o, t) in zip(values.T, self._ranks, strict=True)]
        )
        spreads = np.diff(own).min(axis=1) * self._hazard / np.log(_SPAN)
        self.flat = spreads < _FLAT
        self._spreads = np.where(self.flat, 1.0, spreads)
        self._levels = np.where(self.flat, level / _SPAN, level)
        self._model(values)
        reach = np.abs(self._slopes) @ scale[guide.box.columns]
        self._cushions = self.flat * (_CUSHION + _CUSHION_OF_REACH * reach)
        own = (np.where(self.flat, own[:, 2], own[:, 1]) + self._cushions) / self._spreads
        self.limits = np.append(own, self._joint_height)

    @property
    def holds(self) -> bool:
        """Whether x meets the limits so nearly that the judge can mend the rest."""
        allowed = np.append(np.where(self.flat, self._cushions / 2, _MISFIT), _MISFIT)
        return bool((self.limits <= allowed).all())

    def step(self, program: ConeProgram, radius: float, room: float = 0.0) -> Move:
        """The cheapest decision in this model, within `radius` times the variables' sizes.

        Rows that are not flat get `room` deviations more.
        """
        columns, x = self._guide.box.columns, self.x[self._guide.box.columns]
        slopes = self._slopes / self._spreads[:, None]
        own = Cone("nonneg", slopes, slopes @ x - self.limits[:-1] + room * ~self.flat).on(columns)
        cones = [own, *([] if self.flat.all() else self._joint_cones(program.size, room))]
        if radius < np.inf:
            eye, reach = np.eye(len(x)), radius * self._scale[columns]
            cones.append(
                Cone("nonneg", np.vstack([eye, -eye]), np.append(reach + x, reach - x)).on(columns)
            )
        point = program.solve(cones)
        if point.x is None or not point.duals:
            return Move(replace(point, x=None))
        prices = np.maximum(
            np.append(point.duals[0], 0 if self.flat.all() else point.duals[1][-1]), 0
        )
        return Move(
            point,
            float(prices.sum()),
            float(prices @ (1 / np.append(self._spreads, self._joint_spread))),
            bool(np.append(~self.flat, True) @ prices > 1e-4 * prices.sum()),
            program.value(self.x) + float(prices @ np.maximum(self.limits, 0)) - point.value,
        )

    def _joint_cones(self, size: int, room: float) -> list[Cone]:
        """The auxiliary variables are each group's worst row, and the bend."""
        columns, x = self._guide.box.columns, self.x[self._guide.box.columns]
        groups, width = len(self._shares), len(columns)
        auxiliary = np.append(columns, size + np.arange(groups + 1))
        rivals = np.hstack([self._rival_slopes, -np.eye(groups + 1)[self._rival_group]])
        joint = np.concatenate([np.zeros(width), self._shares, [1.0]])
        bounds = np.append(self._rival_slopes @ x - self._rival_values, room - self._joint_height)
        worst = Cone("nonneg", np.vstack([rivals, joint]), bounds).on(auxiliary)
        # ‖root @ move‖² / 2 is at most the bend.
        block = np.zeros((len(self._root) + 2, width + 1))
        block[:2, -1], block[2:, :-1] = -1.0, self._root
        bend = Cone("soc", block, np.append([0.5, -0.5], self._root @ x))
        return [worst, bend.on(np.append(columns, auxiliary[-1]))]

    def _model(self, values: Array) -> None:
        """Average the slopes over each row's band, and over each group of the joint band."""
        weights, count = self._guide.weights, len(self._rows)
        pairs = zip(self._ranks, self._levels, strict=True)
        bands = np.array([_band(*ranks, weights, level) for ranks, level in pairs])
        joint, owners = np.zeros(len(weights)), np.zeros(len(weights), dtype=np.intp)
        self._joint_height, self._joint_spread = -1.0, 1.0
        if not self.flat.all():
            values = np.where(self.flat, -1e9, values / self._spreads)
            owners, worst = values.argmax(axis=1), values.max(axis=1)
            order, tails = tails_of(worst, weights)
            self._joint_height = float(np.interp(self._level, tails, worst[order]))
            joint = _band(order, tails, weights, self._level)
        groups = np.unique(owners[joint > 0])
        members = (owners == groups[:, None]) * joint
        self._shares = members.sum(axis=1)
        members /= self._shares[:, None]
        self._slopes, by_group, by_draw = self._mean_slopes(bands, members, owners)
        if self.flat.all():
            return
        self._joint_spread = float(self._shares @ self._spreads[groups])
        # In each group, how far each row lies below the group's own.
        means = members @ values
        lags = means - means[np.arange(len(groups)), groups, None]
        rivals = np.argsort(-lags, axis=1)[:, : min(_RIVALS, count - self.flat.sum())]
        self._rival_group = np.repeat(np.arange(len(groups)), rivals.shape[1])
        self._rival_values = lags[self._rival_group, rivals.ravel()]
        slopes = by_group[self._rival_group, rivals.ravel()]
        self._rival_slopes = slopes / self._spreads[rivals.ravel(), None]
        by_draw = by_draw[joint > 0] / self._spreads[owners[joint > 0], None]
        scale = self._scale[self._guide.box.columns]
        self._root = np.sqrt(self._hazard) * _root(by_draw * scale, joint[joint > 0]) / scale

    def _mean_slopes(
        self, bands: Array, members: Array, owners: Indices
    ) -> tuple[Array, Array, Array]:
        """Each row's over its band, every row's over each group, and the owner's in each draw."""
        count, width = len(bands), len(self._guide.box.columns)
        by_row, by_group = np.zeros((count, width)), np.zeros((len(members), count, width))
        by_draw = np.zeros((len(owners), width))
        needed = np.flatnonzero(bands.any(axis=0) | members.any(axis=0))
        for draws in np.array_split(needed, 1 + len(needed) * count * width // _SLOPES_AT_ONCE):
            slopes = self._guide.slopes(self.x, draws)
            by_row += (bands[:, None, draws] @ slopes.transpose(1, 0, 2))[:, 0]
            by_group += np.tensordot(members[:, draws], slopes, 1)
            by_draw[draws] = slopes[np.arange(len(draws)), owners[draws]]
        return by_row, by_group, by_draw


def _band(order: Indices, tails: Array, weights: Array, level: float) -> Array:
    """Each draw's share in an average about the level."""
    distance = np.log(np.maximum(tails, 1e-300) / level) / _BAND
    shares = np.zeros(len(order))
    shares[order] = np.maximum(1 - distance**2, 0) * weights[order] / np.maximum(tails, 1e-300)
    if not shares.any():
        shares[order[np.abs(distance).argmin()]] = 1.0
    return np.asarray(shares / shares.sum())


def _root(slopes: Array, shares: Array) -> Array:
    """R such that R.T @ R is about the slopes' covariance: its main axes, and the diagonal left."""
    picks = np.searchsorted(np.cumsum(shares), (np.arange(_DRAWS_FOR_AXES) + 0.5) / _DRAWS_FOR_AXES)
    spread = (slopes[picks] - shares @ slopes) / np.sqrt(_DRAWS_FOR_AXES)
    _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
    main = sizes[:_AXES, None] * axes[:_AXES]
    rest = np.sqrt(np.maximum((spread**2).sum(axis=0) - (main**2).sum(axis=0), 0))
    root = np.vstack([main, np.diag(rest)])
    return np.asarray(root[np.abs(root).max(axis=1) > 1e-6])
