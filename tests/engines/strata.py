"""The risk of an exported step, from a few thousand solves in its engine.

It uses none of the product's code. Millions of draws of the errors are sorted into strata by a
linear guide that is fitted to the engine, and the engine solves some draws of every stratum. The
guide only decides where the solves are spent, so the estimate is unbiased however poor it is.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

# The probability above each boundary between strata. They are narrowest where a risk of 1 % lies.
TAILS = np.array([500, 200, 100, 60, 40, 30, 23, 18, 15, 13, 11, 10, 9, 7, 4]) / 1000
# Where the guide may bend for a site with curves, in deviations of its error.
KNOTS = np.arange(-2, 2.1, 1)
BATCH = 50_000
Z_99 = 2.576


@dataclass(frozen=True)
class Errors:
    """Normal errors as fractions of the forecast, under the names of a study's keys."""

    relative_std: float = 0.1
    correlation: float = 0.5
    load_std: float = 0.0
    load_correlation: float = 1.0

    def factors(self, rng, draws, sites, loads):
        """Actual over forecast, for each site and then for all loads or for each."""
        sun = _correlated(rng, draws, sites, self.relative_std, self.correlation)
        loads = loads if self.load_correlation < 1 else 1
        demand = _correlated(rng, draws, loads, self.load_std, self.load_correlation)
        return np.hstack([sun.clip(min=0), demand])


def _correlated(rng, draws, size, std, correlation):
    z = rng.standard_normal((draws, 1 + size), dtype=np.float32)
    return 1 + std * (correlation**0.5 * z[:, :1] + (1 - correlation) ** 0.5 * z[:, 1:])


@dataclass(frozen=True)
class Verdict:
    """What the engine found.

    Attributes:
        risk: The estimated probability that a limit is broken.
        error: Half the width of its 99 % interval, by the spread within the strata. It takes a
            stratum as free of failures if neither it nor the next showed one.
        shares: Of the failures, by each kind of limit that broke and each curve that acted.
        solves: All power flows, the guide's included.
    """

    risk: float
    error: float
    shares: dict
    solves: int


def judge(engine, errors, *, draws, solves, seed=0):
    """Estimate the risk, with about `solves` power flows for the strata.

    The engine has `sites` and `loads` (counts), `ceiling` (the factor on each site's sun past which
    it gives no more), `has_curves`, `kinds` (of each limit), and `solve(sun, demand)`, which
    returns each limit's excess and the names of the curves that act.
    """
    rng, count = np.random.default_rng(seed), 0

    def draw(size):
        return errors.factors(rng, size, engine.sites, engine.loads)

    def solve(factors):
        nonlocal count
        count += 1
        return engine.solve(*np.split(factors.astype(float), [engine.sites]))

    knots = 1 + errors.relative_std * KNOTS if engine.has_curves else []
    guide = _fitted_guide(draw(BATCH), _Terms(engine.ceiling, knots), solve)
    edges = np.quantile(guide(draw(BATCH)), 1 - TAILS)
    weights, strata = _stratified(draw, guide, edges, draws, solves // (len(edges) + 1))
    sizes = np.array([max(len(stratum), 1) for stratum in strata])
    failures, masses = np.zeros(len(strata)), Counter()
    for place, stratum in enumerate(strata):
        for excess, curves in map(solve, stratum):
            if broken := set(engine.kinds[excess > 0].tolist()):
                failures[place] += 1
                masses.update(dict.fromkeys(broken | curves, weights[place] / sizes[place]))
    risk = float(weights @ (failures / sizes))
    # A stratum may hide failures even if none was seen, above all beside one that showed some.
    doubtful = (failures > 0) | np.append(failures[1:] > 0, True)
    share = doubtful * (failures + 0.5) / (sizes + 1)
    variance = weights**2 @ (share * (1 - share) / sizes)
    variance += risk * (1 - risk) / draws  # The strata's weights are sampled too.
    shares = {name: float(mass) / risk for name, mass in sorted(masses.items())}
    return Verdict(risk, Z_99 * float(variance) ** 0.5, shares, count)


class _Terms:
    """What the guide is linear in: the factors, with each site's cut off at its cap and knots."""

    def __init__(self, ceiling, knots):
        self._tops = [np.minimum(ceiling, knot).astype(np.float32) for knot in (np.inf, *knots)]

    def __call__(self, factors):
        sun, demand = np.split(factors, [len(self._tops[0])], axis=1)
        return np.hstack([*(np.minimum(sun, top) for top in self._tops), demand])


def _fitted_guide(pool, terms, solve):
    """Fit to ordinary draws first, and then add those that the fit so far finds near a limit."""
    size = terms(pool[:1]).shape[1] + 50
    chosen, factors, excess = pool[:size], [], []
    for _ in range(3):
        factors.extend(chosen)
        excess.extend(solve(one)[0] for one in chosen)
        guide = _Guide(np.array(factors), np.array(excess), terms, pool[:10_000])
        near = guide(pool).argsort()[-len(pool) // 30 :]
        chosen = pool[near[np.linspace(0, len(near) - 1, size).astype(int)]]
    return guide


class _Guide:
    """The largest excess of any limit in a linear fit, in units of that limit's deviation."""

    def __init__(self, factors, excess, terms, pool):
        self._terms, inputs = terms, terms(factors).astype(float)
        middle, level = inputs.mean(axis=0), excess.mean(axis=0)
        slopes = np.linalg.lstsq(inputs - middle, excess - level, rcond=1e-4)[0]
        values = (terms(pool) - middle) @ slopes + level
        spread = values.std(axis=0) + 1e-9
        values /= spread
        # Of thousands of limits, few are ever the worst in a draw near failure.
        kept = np.unique(values[values.max(axis=1).argsort()[-len(pool) // 20 :]].argmax(axis=1))
        self._slopes = (slopes / spread)[:, kept].astype(np.float32)
        self._offset = ((level - middle @ slopes) / spread)[kept].astype(np.float32)

    def __call__(self, factors):
        return (self._terms(factors) @ self._slopes + self._offset).max(axis=1)


def _stratified(draw, guide, edges, draws, each):
    """Each stratum's share of all draws, and the first `each` draws that fell into it."""
    counts, strata = np.zeros(len(edges) + 1), [[] for _ in range(len(edges) + 1)]
    for start in range(0, draws, BATCH):
        factors = draw(min(BATCH, draws - start))
        places = np.searchsorted(edges, guide(factors))
        counts += np.bincount(places, minlength=len(counts))
        for place, stratum in enumerate(strata):
            if missing := each - len(stratum):
                stratum.extend(factors[np.flatnonzero(places == place)[:missing]])
    return counts / draws, strata
