"""Fresh draws that say whether a decision keeps one constraint's eps."""

from dataclasses import replace
from math import ceil, log, sqrt

import numpy as np
from scipy.special import ndtri

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.nonlinear.quantile import Steering
from jointbounds.nonlinear.sampling import (
    PLAIN_SHARE,
    Weighted,
    affordable_draws,
    counted,
    is_within,
)
from jointbounds.rows.linear import Rows

# The error rate of all looks together. Each takes half of what is left.
_ALPHA = 0.01
ROUGH = 0.1
# How many times the usual draws an rtol of the user's own may take.
_INSISTING = 10


class Judge:
    """Plans and takes the looks at one constraint.

    Attributes:
        provable: Whether the draws at hand can confirm so small an eps at all.
        unseen: The share of eps that a look must allow for failures that no draw met.
        width: About how far above the risk the interval of a full look ends, besides that.
    """

    def __init__(
        self, steering: Steering, linear: bool, rtol: float, capped: bool, rng: np.random.Generator
    ) -> None:
        self._steering, self._rtol, self._rng, self._looks = steering, rtol, rng, 0
        self.eps = steering.box.eps
        self._most = affordable_draws(steering.box) * (1 if capped else _INSISTING)
        if capped:
            # A solve takes two looks or more. Half the draws do, if they still come within 1%.
            self._most = int(np.clip(self._plain_draws(0.01), self._most // 2, self._most))
        is_known = linear or steering.box.known_risk is not None
        self.provable = is_known or self._unseen(self._most) < 0.5
        self.width, self.unseen = rtol, 0.0

    def aim(self, caution: float) -> float:
        """The risk at which about nine of ten looks pass, for a caution of 1."""
        return self.eps * (1 - self.unseen) / (1 + 1.8 * caution * self.width)

    def measure(self, x: Array, rows: Rows | None, deadline: float) -> Estimate:
        """An estimate that only corrects the steering, and so uses up none of the error rate."""
        return self._estimate(x, rows, 1 - _ALPHA / 2, self._rtol, deadline, full=False)

    def look(self, x: Array, rows: Rows | None, deadline: float, rough: bool = False) -> Estimate:
        """An estimate whose upper end may confirm x."""
        self._looks += 1
        rtol = ROUGH if rough else self._rtol
        found = self._estimate(x, rows, 1 - _ALPHA / 2**self._looks, rtol, deadline, full=True)
        return replace(found, converged=is_within(found, self._rtol))

    def _estimate(
        self,
        x: Array,
        rows: Rows | None,
        confidence: float,
        rtol: float,
        deadline: float,
        full: bool,
    ) -> Estimate:
        box, proposal = self._steering.box, self._steering.proposal
        # A risk far from eps needs no fine interval.
        distance = abs(self._steering.risk(x) / self.eps - 1) - self.unseen
        near = distance < 0.2
        rtol = rtol if near else max(rtol, min(distance / 10, ROUGH))
        if rows is not None:
            return rows.system(x).risk(rtol=rtol, confidence=confidence, rng=self._rng)
        if box.known_risk is not None:
            return box.known_risk(x, Goal(rtol, confidence, None, self._rng))
        # The risk lies under eps, and later looks have less of the error rate.
        finer = rtol / (1 + 3 * rtol) * ndtri(_ALPHA / 4) / ndtri((1 - confidence) / 2)
        draws = min(max(self._plain_draws(finer), 20_000), self._most)
        if proposal is not None:
            tally = Weighted(box, x, proposal, self._rng, confidence)
            precise = ceil((tally.half_width(1) / (rtol * self.eps)) ** 2)
            wanted = max(precise, ceil(self._unseen(1) / rtol) if self.provable else 0, 20_000)
            planned = min(wanted, self._most if self.provable else self._most // 10)
            width = tally.half_width(planned) / self.eps
            unseen = self._unseen(planned) if self.provable else 0.0
            if (planned, 1.8 * width + unseen) < (draws, 1.8 * self._plain_width(draws)):
                if near:
                    self.width, self.unseen = width, unseen
                return tally.run(
                    planned if full else min(2 * precise, planned // 2) + 1, 0.0, deadline
                )
        if near:
            self.width, self.unseen = self._plain_width(draws), 0.0
        return counted(
            box, x, draws if full else draws // 2, self._rng, confidence, deadline=deadline
        )

    def _plain_draws(self, rtol: float) -> int:
        return ceil((self._plain_width(1) / rtol) ** 2)

    def _plain_width(self, draws: int) -> float:
        return float(-ndtri(_ALPHA / 4)) * sqrt((1 - self.eps) / (self.eps * draws))

    def _unseen(self, draws: int) -> float:
        """With room for the smaller error rate of a second look."""
        return log(8 / _ALPHA) / (0.95 * PLAIN_SHARE * draws * self.eps)
