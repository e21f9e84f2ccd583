"""The integer program that proposes whole numbers, and the cuts that it gathers."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtr

from jointbounds.conic.cone import Array, Cone, dense
from jointbounds.conic.program import ConeProgram, Point
from jointbounds.rows.linear import Rows, row_spread
from jointbounds.rows.model import convex_quantile, distances_for, quantile_of
from jointbounds.rows.quantiles import first_rows, solve_at_quantiles
from jointbounds.search.calibration import Calibration
from jointbounds.search.joint_risk import JointRisk
from jointbounds.search.measure import FARTHEST, Measure, normals_of
from jointbounds.search.newton import Iterate
from jointbounds.search.per_row import density
from jointbounds.search.split_risk import SplitRisk

# A row with less than this share of the largest pull on β gets no variable for its deviation.
_FAINT = 0.01
_REACH = 0.1


class Master:
    """The program with each row at its whole eps, and cuts in place of the joint risks.

    Further variables follow the decision: a free constraint's β, the shares of each `SplitRisk`,
    and the deviations of rows with noise on their coefficients.

    Attributes:
        is_exact: Whether proven cuts alone describe every constraint.
        is_local: Whether some cut assumes that the risk curves afar as it does nearby.
        is_proven: Whether every cut so far holds for all decisions whose true risks are safe.
    """

    def __init__(self, program: ConeProgram, calibration: Calibration, around: Iterate) -> None:
        self._calibration, self._constraints = calibration, calibration.newton.constraints
        self._size = self._width = program.size
        self._integers, self.is_local = program.integers, False
        self._points: list[Iterate] = []
        self._working = [first_rows(rows) for rows in self._constraints]
        self._cones: list[Cone] = []
        self._linear = None
        if not calibration.held.all():
            self._linear = np.append(np.zeros(program.size), -1.0)
            self._cones.append(Cone("nonneg", [1.0], [FARTHEST]).on(np.array([program.size])))
            self._width += 1
        self._splits: dict[int, SplitRisk] = {}
        self._apart: dict[int, SplitRisk] = {}
        # For each constraint and row, the variable for its deviation and that variable's unit.
        self._deviations: list[dict[int, tuple[int, float]]] = [{} for _ in self._constraints]
        self._exact = [self._split(k, program, around.x) for k in range(len(self._constraints))]
        self.is_exact, self.is_proven = (
            all(self._exact),
            all(map(_is_true_risk, calibration.newton.measures)),
        )
        self.cut(around)

    def _split(self, k: int, program: ConeProgram, x: Array) -> bool:
        """Give a constraint its proven cuts, and say whether it needs no others."""
        rows, measure = self._constraints[k], self._calibration.newton.measures[k]
        if not self._calibration.held[k] or rows.law is not None:
            return False
        if not SplitRisk.suits(rows):
            return rows.size == 1 and rows.eps <= 0.5
        added = getattr(measure, "adds_risks", False)
        split = SplitRisk(rows, program.integers, self._width, added=added)
        if split.width > 1:
            split.surround(x)
            self._splits[k] = split
            self._width += split.width
        return split.is_exact and (added or _is_true_risk(measure))

    def propose(self, program: ConeProgram, reached: float) -> Point:
        """Solve. No row of a free constraint can be nearer to failure than the β `reached`."""
        constraints, held = self._constraints, self._calibration.held
        scores = [
            convex_quantile(rows, quantile_of(rows.eps) if holds else reached)
            for rows, holds in zip(constraints, held, strict=True)
        ]
        quantiles = distances_for(constraints, scores)
        splits = [*self._splits.values(), *self._apart.values()]
        cones = [*self._cones, *(cone for split in splits for cone in split.cones)]
        for k, deviations in enumerate(self._deviations):
            if deviations and scores[k] > -np.inf:
                # These rows have their cones already.
                cones.append(_at_quantile(constraints[k], deviations, scores[k]))
                is_lifted = np.isin(np.arange(constraints[k].size), list(deviations))
                quantiles[k] = np.where(is_lifted, -np.inf, scores[k])
        return solve_at_quantiles(
            program, constraints, quantiles, self._working, cones=cones, linear=self._linear
        )

    def refine(self, x: Array) -> bool:
        """Add the proven cuts at x, and say whether they rule it out."""
        for split in self._apart.values():
            split.cut(x)
        return sum(split.cut(x) for split in self._splits.values()) > 0

    def curve(self) -> bool:
        """Bend the tangents so far, and those to come, where normal noise is added to the rows.

        With many rows, a flat tangent rules out little more than its own whole numbers.

        Returns:
            Whether that changed the master.
        """
        if self.is_local:
            return False
        for k, rows in enumerate(self._constraints):
            if self._calibration.held[k] and SplitRisk.suits(rows) and not self._exact[k]:
                self._apart[k] = split = SplitRisk(rows, self._integers, self._width, apart=True)
                split.surround(self._points[0].x)
                self._width += split.width
                self.is_local = True
        if self.is_local:
            points, self._points = self._points, []
            for at in points:
                self.cut(at)
        return self.is_local

    def cut(self, at: Iterate, extra: Array | float = 0.0) -> None:
        """Add tangents of β, `extra` deviations beyond eps. Exact constraints need only those."""
        calibration = self._calibration
        extra = extra * calibration.held
        targets = calibration.targets(calibration.eps) + extra
        self.refine(at.x)
        self._points.append(at)
        for k, (rows, expansion) in enumerate(zip(self._constraints, at.expansions, strict=True)):
            if self._exact[k] and not extra[k]:
                continue
            self.is_proven, held, target = False, calibration.held[k], targets[k]
            if rows.law is not None and held:
                target = _outer_target(expansion.beta, target)
            cone = expansion.tangent(target, None if held else self._size)
            if rows.law is None and rows.loading_slope is not None:
                cone = self._bent(cone, k, at, target - expansion.beta if held else 0.0)
            elif k in self._apart and expansion.beta > 0:
                cone = self._curved(k, at, target)
            self._cones.append(cone)

    def _curved(self, k: int, at: Iterate, target: float) -> Cone:
        """A tangent of -log(1 - risk), with some of each row's curvature on top."""
        expansion, margins = at.expansions[k], at.margins[k]
        local = self._calibration.newton.measures[k].local(margins, _REACH)
        row, constant = self._apart[k].curving(at.x, margins, local)
        slope = -density(expansion.beta) / ndtr(expansion.beta) * expansion.gradient
        row[expansion.columns] += slope
        room = log_ndtr(expansion.beta) - log_ndtr(target) + slope @ at.x[expansion.columns]
        unit = self._constraints[k].eps
        return Cone("nonneg", row / unit, [(room - constant) / unit])

    def _bent(self, tangent: Cone, k: int, at: Iterate, shortfall: float) -> Cone:
        """The tangent, with each row's deviation itself in place of that deviation's tangent.

        Whole numbers spread the noise less evenly than fractions do, which a tangent cannot see.
        The rows are weighed at the distances that would mend the shortfall, so the cut stays right
        when all deviations change in proportion.
        """
        rows, margins, beta = self._constraints[k], at.margins[k], at.expansions[k].beta
        local = self._calibration.newton.measures[k].local(margins, _REACH)
        if beta <= 0 or not len(local.index) or not local.slopes.sum() > 0:
            return tangent
        pulls, t = local.slopes / density(beta), margins.t[local.index]
        shift = shortfall / pulls.sum()
        chosen = (pulls >= _FAINT * pulls.max()) & (t + shift > 0)
        index = local.index[chosen]
        columns = [self._deviation(k, int(i), at) for i in index]
        row, limit = np.bincount(tangent.column, tangent.value, self._width), tangent.b[0]
        for i, pull, (column, unit) in zip(index, pulls[chosen], columns, strict=True):
            one, std, distance = np.array([i]), margins.std[i], margins.t[i]
            growth = pull * distance / std * normals_of(margins, one)[0] @ rows.noise_slopes(one)[0]
            row[rows.columns] -= growth
            row[column] = pull * (distance + shift) * unit / std
            limit += pull * (distance + shift) - growth @ at.x[rows.columns]
        return Cone("nonneg", row, [limit])

    def _deviation(self, k: int, i: int, at: Iterate) -> tuple[int, float]:
        """The variable that is at least this row's deviation, and its unit."""
        if i not in self._deviations[k]:
            rows, unit = self._constraints[k], float(at.margins[k].std[i])
            spread = row_spread(rows, i) / unit
            A = np.zeros((len(spread) + 1, len(rows.columns) + 1))
            A[0, -1], A[1:, :-1] = -1.0, -spread[:, :-1]
            b, kind = np.append(0.0, spread[:, -1]), "soc"
            if len(b) == 2:
                A, b, kind = A[0] + np.outer([1, -1], A[1]), b[1] * np.array([1, -1]), "nonneg"
            self._cones.append(Cone(kind, A, b).on(np.append(rows.columns, self._width)))
            self._deviations[k][i] = (self._width, unit)
            self._width += 1
        return self._deviations[k][i]


def _is_true_risk(measure: Measure) -> bool:
    return isinstance(measure, JointRisk)


def _at_quantile(rows: Rows, deviations: dict[int, tuple[int, float]], quantile: float) -> Cone:
    """Hold these rows at the quantile, through the variables for their deviations."""
    index = np.array(list(deviations))
    columns: Sequence[int]
    columns, units = zip(*deviations.values(), strict=True)
    A = np.hstack([dense(rows.slope[index])[:, rows.columns], quantile * np.diag(units)])
    return Cone("nonneg", A, -rows.offset[index]).on(np.append(rows.columns, columns))


def _outer_target(beta: float, target: float) -> float:
    """The target that makes a tangent of β one of P⁻², with P the chance that every row holds.

    In heavy tails β is not concave, and its own tangents would cut off safe decisions. Under
    Student's t, P to the power -1/df is convex (Borell, 1975), and df is at least 1/2.
    """
    holds = float(ndtr(beta))
    return beta + holds * (1 - (holds / float(ndtr(target))) ** 2) / 2 / density(min(beta, 8.0))
