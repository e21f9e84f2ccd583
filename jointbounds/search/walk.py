"""Walk a path of decisions from safe to bold, and stop before the first that a test rejects.

The path depends only on the first samples, and the tests use the others. A wrong answer needs the
path's first unsafe decision to pass its test, and one binomial test bounds the chance of that. So
neither the path's length nor the number of constraints costs any confidence. This is fixed-sequence
testing, as in "Learn then Test" (Angelopoulos, Bates, Candès, Jordan and Lei, 2021).
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import ceil, log, log1p
from typing import Any

import numpy as np
from scipy.special import bdtr

from jointbounds.conic.cone import Array
from jointbounds.conic.program import Point
from jointbounds.rows.black_box import BlackBoxRows, Constraint, OutOfCalls

LEAST_TO_SHAPE = 10
_SHARE_TO_SHAPE = 0.22
# Neighbouring samples count as dependent past this correlation, and this many standard errors.
_DEPENDENT, _ERRORS = 0.2, 4.0
# So many samples in a row show a copy, and failures this unlikely at a risk of eps show a drift.
_RUN, _REFUTED = 10, 1e-4


def least_to_test(eps: float, confidence: float) -> int:
    """With fewer samples, even a decision that fails in none of them cannot be confirmed."""
    return ceil(log(1 - confidence) / log1p(-eps))


def allowed_failures(count: int, eps: float, confidence: float) -> int:
    """The most failures among these samples that confirm a risk of at most eps; -1 for none."""
    return int((bdtr(np.arange(ceil(count * eps) + 1), count, eps) <= 1 - confidence).sum()) - 1


def _fewest_alike(count: int, eps: float, confidence: float) -> int:
    """The fewest samples that allow as many failures. Further ones only make the test harder."""
    allowed = allowed_failures(count, eps, confidence)
    return bisect_left(
        range(count), True, lo=allowed + 1, key=lambda n: bdtr(allowed, n, eps) <= 1 - confidence
    )


class Test:
    """One constraint's samples, split in order.

    Attributes:
        shaping: The samples that the path may depend on.
        testing: The others. With too few for a test, both are all of them.
        allowed: The most failures with which a decision passes.
        aim: The risk at which the walk is expected to stop.
    """

    def __init__(self, constraint: Constraint, draws: Array, cut: int, confidence: float) -> None:
        self.constraint, self.draws = constraint, draws
        self.shaping, self.testing = draws[: cut or None], draws[cut:]
        self.allowed = max(allowed_failures(len(self.testing), constraint.eps, confidence), 0)
        self.aim = min((self.allowed + 1) / (len(self.testing) + 1), constraint.eps)

    def excess(self, x: Array, draws: Array) -> Array:
        """By how much each row passes its limit in each draw."""
        rows = self.constraint
        if isinstance(rows, BlackBoxRows):
            return rows.values(x, draws.copy())
        # The audit moves a decision inside the samples that tie.
        mean = rows.offset + rows.slope @ x - rows.tolerance(x)
        return np.asarray(mean + draws @ rows.error_loading(x).T)


def failures(excess: Array) -> int:
    """In how many draws some row fails or has no value."""
    return len(excess) - int((excess <= 0).all(axis=1).sum())


def split(
    constraints: Sequence[Constraint], draws: Sequence[Array], confidence: float
) -> tuple[list[Test], str]:
    """The tests, and what is missing if the samples are too few for them."""
    given, cuts, lack = [c.samples is not None for c in constraints], [], ""
    for constraint, own in zip(constraints, draws, strict=True):
        least = least_to_test(constraint.eps, confidence)
        if len(own) < 2:
            raise ValueError(
                f"samples must hold at least 2 draws; got {len(own)}. For eps = "
                f"{constraint.eps:g}, a guarantee needs {least + LEAST_TO_SHAPE:,}."
            )
        offered = len(own) - max(int(_SHARE_TO_SHAPE * len(own)), LEAST_TO_SHAPE)
        cuts.append(len(own) - _fewest_alike(max(offered, least), constraint.eps, confidence))
        if cuts[-1] < LEAST_TO_SHAPE:
            lack = (
                f"{len(own):,} samples are too few, so eps is not guaranteed. For eps = "
                f"{constraint.eps:g}, at least {least + LEAST_TO_SHAPE:,} are needed, and more "
                "make the decision cheaper."
            )
    # Constraints may share their samples, and what shapes one must not test another.
    common = min((cut for cut, is_given in zip(cuts, given, strict=True) if is_given), default=0)
    cuts = [common if is_given else cut for cut, is_given in zip(cuts, given, strict=True)]
    parts = zip(constraints, draws, cuts, strict=True)
    return [Test(c, own, 0 if lack else cut, confidence) for c, own, cut in parts], lack


@dataclass
class Walk:
    """Where a walk ended.

    Attributes:
        point: The last decision that passed or, if none did, the first of the path.
        excesses: Each constraint's rows in its testing samples there.
        passed: Whether a decision passed.
        rejected: Whether a test ended the walk, and not the path's end.
        out_of_calls: Whether a black box's budget ended it.
    """

    tests: Sequence[Test]
    point: Point | None = None
    excesses: Sequence[Array] = field(default_factory=list)
    passed: bool = False
    rejected: bool = False
    out_of_calls: bool = False

    def follow(self, path: Iterable[Point]) -> "Walk":
        """Test every decision in turn. Skipping ahead would void the guarantee."""
        try:
            for point in path:
                if not self._passes(point):
                    self.rejected = True
                    break
        except OutOfCalls:
            self.out_of_calls = True
        return self

    def _passes(self, point: Point) -> bool:
        assert point.x is not None
        if self.point is not None and np.array_equal(point.x, np.asarray(self.point.x)):
            return True
        excesses = [test.excess(point.x, test.testing) for test in self.tests]
        passes = all(failures(e) <= t.allowed for e, t in zip(excesses, self.tests, strict=True))
        # Any decision that has passed will do, and the path need not get cheaper all the way.
        if self.point is None or (passes and point.value <= self.point.value):
            self.point, self.excesses, self.passed = point, excesses, passes
        return passes

    @property
    def details(self) -> dict[str, Any]:
        """The tests' figures, by constraint."""
        return {
            "tested": [len(test.testing) for test in self.tests],
            "failures": list(map(failures, self.excesses)),
            "allowed_failures": [test.allowed for test in self.tests],
        }

    def dependence(self) -> str:
        """What speaks against independent samples, if anything."""
        assert self.point is not None
        x = np.asarray(self.point.x)
        for test, excess in zip(self.tests, self.excesses, strict=True):
            if test.constraint.samples is not None and (
                doubt := _resemblance(excess) or _repetition(test.draws) or _drift(test, x)
            ):
                return doubt
        return ""

    def refusal(self) -> str:
        """Why no decision passed."""
        test, count = max(
            zip(self.tests, map(failures, self.excesses), strict=True),
            key=lambda pair: pair[1] - pair[0].allowed,
        )
        hint = (
            " More samples may confirm it."
            if count < test.constraint.eps * len(test.testing)
            else ""
        )
        return (
            f"The safest decision found fails in {count:,} of the last {len(test.testing):,} "
            f"samples, and at most {test.allowed:,} would confirm eps = {test.constraint.eps:g}. "
            f"That does not prove the problem infeasible.{hint}"
        )


def _resemblance(excess: Array) -> str:
    excess = np.nan_to_num(excess, nan=0.0, posinf=0.0, neginf=0.0)
    std = excess.std(axis=0)
    if not (varies := std > 1e-12 * np.abs(excess[0])).any():
        return ""
    worst = (excess[:, varies] / std[varies]).max(axis=1)
    # Ranks, since a single outlier would decide the plain correlation.
    ordered = np.sort(worst)
    ranks = ordered.searchsorted(worst) + ordered.searchsorted(worst, "right") - len(worst)
    alike = float(ranks[1:] @ (1.0 * ranks[:-1]) / max(ranks @ (1.0 * ranks), 1.0))
    if not alike > max(_DEPENDENT, _ERRORS / np.sqrt(len(worst))):
        return ""
    return (
        f"Each sample resembles the one before it (correlation {alike:.2f}), as in a time series "
        "or a sorted table. They were split in order and the later ones confirm eps, but only "
        "independent samples guarantee it. Keep samples that lie further apart, or shuffle those "
        "that were sorted."
    )


def _repetition(draws: Array) -> str:
    """Ten different samples recur in order by a chance of at most 1e-10, even in discrete data."""
    first = draws[:_RUN]
    if len(np.unique(first, axis=0)) < _RUN:
        return ""
    for start in np.flatnonzero((draws == first[0]).all(axis=1))[1:]:
        if np.array_equal(draws[start : start + _RUN], first):
            return (
                f"The samples start again after the first {start:,}. Copies confirm nothing, so "
                "eps is not guaranteed. Give each sample once."
            )
    return ""


def _drift(test: Test, x: Array) -> str:
    """The samples that shaped a decision flatter it, so they should not refute it."""
    rows, count = test.constraint, len(test.shaping)
    if isinstance(rows, BlackBoxRows) and rows.calls is not None:
        return ""
    failed = failures(test.excess(x, test.shaping))
    if bdtr(count - failed, count, 1 - rows.eps) > _REFUTED:
        return ""
    return (
        f"The later samples confirm eps, but the decision fails in {failed:,} of the first "
        f"{count:,}. So the samples change along the table, and eps is not guaranteed. Shuffle "
        "them if they were sorted, or leave out those that no longer apply."
    )
