"""The measure of `joint` under a law that is a mixture of normals.

The risk is a weighted sum of normal risks. Each term that matters is expanded as normal noise would
be, and the expansions are added up.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jointbounds.conic.cone import Array
from jointbounds.gaussian import Estimate
from jointbounds.gaussian.sampling import Goal
from jointbounds.laws.projection import Projection
from jointbounds.rows import tails
from jointbounds.rows.linear import Margins, Rows, with_arrays
from jointbounds.search.expansion import Expansion, expand, reliability
from jointbounds.search.joint_risk import JointRisk
from jointbounds.search.per_row import density

# The relative error of the sum that steers, and the share of it below which a term only adds its
# riskiest row's risk.
_ERROR, _NEGLIGIBLE = 5e-3, 5e-4
_ROUGH = 0.02
# The share of a normal tail's curvature that a thinner one may lose. With its true curvature, steps
# pass the end of a bounded marginal, beyond which a row has no slope.
_SOFTEST = 0.3


class LawRisk(JointRisk):
    """Like its parent, it steers by fixed points and judges by fresh ones."""

    def __init__(self, rows: Rows, rng: np.random.Generator, rtol: float) -> None:
        super().__init__(rows, rng, rtol)
        self._terms: dict[tuple[int, float], JointRisk] = {}

    def _estimate(self, x: Array, rtol: float, confidence: float) -> Estimate:
        # Each term takes draws of its own, so a fine estimate is dear. Clear failures need none.
        rough = tails.joint_risk(self._rows, x, Goal(_ROUGH, confidence, None, self._rng))
        if rough.low > (1 + _ROUGH) * self._rows.eps:
            return rough
        return tails.joint_risk(self._rows, x, Goal(rtol, confidence, None, self._rng))

    def expansion(self, x: Array, reach: float) -> Expansion:
        """The reliability index around x."""
        rows, normals = self._rows, tails.law_of(self._rows).normals
        assert normals is not None
        loading, limits = tails.noise_and_limits(rows, x)
        projection = Projection(normals, loading)
        systems, (rates, rises) = projection.systems(limits, _ERROR), projection.bending(limits)
        floors, ceilings = systems.frechet() + systems.log_weights
        matters = ceilings >= np.logaddexp.reduce(floors) + np.log(_NEGLIGIBLE)
        risk, terms, sizes = float(np.exp(floors[~matters]).sum()), [], []
        for k in np.flatnonzero(matters):
            key = regime, scale = int(systems.regimes[k]), float(systems.scales[k])
            noise = rates[:, None] * projection.noise(regime, scale)
            std = np.linalg.norm(noise, axis=1)
            at = Margins(-limits, noise, std, systems.t[k])
            if key not in self._terms:
                self._terms[key] = JointRisk(rows, self._rng, self._rtol)
            local = self._terms[key].local(at, reach)
            own = rows
            if rows.loading_slope is not None:
                own = with_arrays(rows, factor=normals.root / scale)
            stiffness = np.maximum(rises, -_SOFTEST * np.abs(at.t))[local.index]
            terms.append(expand(own, x, at, replace(local, stiffness=stiffness)))
            weight = float(np.exp(systems.log_weights[k]))
            risk += weight * local.risk
            sizes.append(weight * _unit(terms[-1].beta))
        beta = reliability(risk)
        return _added(terms, np.array(sizes) / _unit(beta), beta)


def _unit(beta: float) -> float:
    """By how much the risk falls as β rises."""
    return density(max(beta, float(ndtri(0.1))))


def _added(terms: list[Expansion], shares: Array, beta: float) -> Expansion:
    """The expansion of the whole, whose β rises by `shares[k]` for each unit of term k's."""
    gradients = np.array([term.gradient for term in terms])
    gradient = shares @ gradients
    # Terms that pull different ways bend the whole. What lies along its gradient does not.
    squares = shares @ gradients**2
    dual = gradient / np.where(squares > 0, squares, 1.0)
    along = gradients @ dual / (gradient @ dual or 1.0)
    stiffness = np.sqrt(shares * np.maximum([term.beta for term in terms], 0.0))
    bends = [np.sqrt(share) * term.plain_bend() for share, term in zip(shares, terms, strict=True)]
    if len(terms) > 1:
        bends.append(stiffness[:, None] * (gradients - np.outer(along, gradient)))
    bend = np.vstack(bends)
    if len(bend) > len(gradient) > 0:
        bend = np.asarray(np.linalg.qr(bend, mode="r"))
    pulls = np.abs(shares * along)
    steering = [terms[k].steering for k in np.flatnonzero(pulls >= pulls.max() / 100)]
    return replace(
        terms[pulls.argmax()],
        beta=beta,
        gradient=gradient,
        bend=bend,
        lift=None,
        steering=np.unique(np.concatenate(steering)),
    )
