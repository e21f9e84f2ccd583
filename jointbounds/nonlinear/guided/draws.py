"""Draws from a mixture of shifted normal laws, with their importance weights."""

from dataclasses import dataclass

import numpy as np

from jointbounds.conic.cone import Array

# Draws that are not shifted bound the weights, and reach where no shift leads.
_PLAIN = 0.125
_MOST_CENTRES = 32
# Centres nearer to each other than this, in deviations, are taken as one.
_APART = 0.6
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Shifts:
    """The mixture's centres in z, of which the first is 0, and their shares."""

    centres: Array
    shares: Array

    @classmethod
    def towards(cls, points: Array, risks: Array) -> "Shifts":
        """To points at which failures gather, each with about this probability."""
        centres: list[Array] = []
        shares: list[float] = []
        for place in np.argsort(-risks):
            gaps = [float(np.linalg.norm(points[place] - centre)) for centre in centres]
            if gaps and min(gaps) < _APART:
                continue
            if len(centres) < _MOST_CENTRES:
                centres.append(points[place])
                shares.append(max(risks[place], 1e-300) ** 0.75)
        own = (1 - _PLAIN) * np.array(shares) / sum(shares)
        return cls(np.vstack([0 * points[0], *centres]), np.append(_PLAIN, own))

    def applied(self, standard: Array, start: float) -> tuple[Array, Array]:
        """Shift standard normal draws in place, and return them with their likelihood ratios.

        The centres take turns in proportion to their shares, from a uniform `start`.
        """
        turns = (start + _GOLDEN * np.arange(len(standard))) % 1
        standard += self.centres[np.searchsorted(np.cumsum(self.shares)[:-1], turns)]
        logs = standard @ self.centres.T - 0.5 * np.vecdot(self.centres, self.centres)
        return standard, 1 / (np.exp(np.minimum(logs, 700)) @ self.shares)


def tail_centre(z: Array, weights: Array, normal: Array) -> Array:
    """The mean of these draws along a unit direction, and across it wherever it is beyond doubt."""
    mean = weights @ z / weights.sum()
    along = (mean @ normal) * normal
    error = np.linalg.norm(weights) / weights.sum()
    doubt = max(np.sqrt(2 * np.log(len(mean))), 2.0) * error
    return np.asarray(along + (mean - along) * (np.abs(mean - along) > doubt))
