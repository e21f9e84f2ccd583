"""A study with one more site: the forecast and the error that it gets."""

from dataclasses import replace

import numpy as np

from powerflow_adapters.definition.faults import StudyError
from powerflow_adapters.definition.keys import Definition
from powerflow_adapters.hosting.question import Question
from powerflow_adapters.opf import Uncertainty
from powerflow_adapters.opf.grid import Array

# The search ends at so many times all loads and sites together.
_TIMES_THE_FEEDER, _LEAST_MAX_KW = 10, 1000.0
_BY_LEVEL = (
    "uncertainty.by_level: a hosting search needs one Gaussian for all steps, since the new site "
    "has no history of its own. Remove this key."
)
_NO_SUN = "profiles: the PV forecast is zero at every step, so a site of any size would fit."
_MEAN_FORECAST = (
    "The sites have different forecasts, so the new one follows their mean, weighted by rating. "
    "That peaks lower than one site does. To follow one of them, give follows under [hosting]."
)
_OWN_ERROR = (
    "The study's errors are given site by site, so the new site's is a guess: it has the largest "
    "deviation ({std:.3g} %) and the largest mean ({mean:.3g} %) of any site, and on average "
    "a correlation of {correlation:.2f} with them."
)
_FITTED = (
    "The search uses a Gaussian that is fitted to the history. Real errors often have heavier "
    "tails, which would lower the capacities."
)


def question_of(definition: Definition, bus: str) -> tuple[Question, list[str]]:
    """With what the user should know of it. The new site stands at `bus` for a start."""
    keys, timeline, model = definition.hosting, definition.timeline, definition.errors.model
    if model.levels is not None:
        raise StudyError([_BY_LEVEL])
    sites, notes = list(definition.curtailment.sites), list[str]()
    kw = np.array([site.kw for site in sites])
    shares = timeline.forecast_kw / kw
    sun = shares[:, [site.name for site in sites].index(keys.follows) if keys.follows else 0]
    if not (keys.follows or np.allclose(shares, sun[:, None], rtol=0, atol=1e-12)):
        sun = timeline.forecast_kw.sum(axis=1) / kw.sum()
        notes.append(_MEAN_FORECAST)
    if not sun.any():
        raise StudyError([_NO_SUN])
    notes += [] if model.samples is None else [_FITTED]
    if definition.settings["pv"]:
        model = _with_one_more(model, len(sites), notes)
    else:
        sites = []
    forecast_kw = np.column_stack([timeline.forecast_kw[:, : len(sites)], sun])
    size_kw = kw.sum() + abs(sum(definition.layout.load_kva.values()))
    question = Question(
        definition.backend,
        [*sites, replace(keys.site, bus=bus)],
        definition.limits,
        replace(model, samples=None),
        replace(timeline, forecast_kw=forecast_kw, measured_kw=None, given=None),
        definition.settings["seed"],
        float(keys.max_kw or max(float(f"{_TIMES_THE_FEEDER * size_kw:.1g}"), _LEAST_MAX_KW)),
    )
    return question, notes


def _with_one_more(model: Uncertainty, sites: int, notes: list[str]) -> Uncertainty:
    """Where all sites' errors are alike, the new one is simply another of them."""
    cov, mean = model.covariance(sites), np.broadcast_to(np.asarray(model.mean, float), sites)
    std = np.sqrt(np.diag(cov))
    std_of_all, mean_of_all = np.append(std, std.max()), np.append(mean, mean.max())
    if model.cov is None:
        wider = replace(model, relative_std=std_of_all, mean=mean_of_all)
        if faults := wider.faults_for(sites + 1):
            raise StudyError([f"uncertainty.{fault} The new site counts too." for fault in faults])
        correlation = model.correlation
    else:
        correlations = _correlations_with_one_more(cov, std)
        column = correlations * std * std.max()
        cov = np.block([[cov, column[:, None]], [column, std.max() ** 2]])
        wider = replace(model, cov=cov, mean=mean_of_all, samples=None)
        correlation = float(correlations[std > 0].mean()) if std.any() else 0.0
    if model.cov is not None or np.ptp(std) or np.ptp(mean):
        figures = {"std": 100 * std.max(), "mean": 100 * mean.max(), "correlation": correlation}
        notes.append(_OWN_ERROR.format(**figures))
    return wider


def _correlations_with_one_more(cov: Array, std: Array) -> Array:
    """The new error is a share of the sum of the standardised ones, and noise of its own.

    Its mean correlation with the sites is theirs with each other, or 1 beside a single site.
    """
    per_std = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    correlation, count = cov * np.outer(per_std, per_std), np.count_nonzero(std)
    total = correlation.sum()
    if total < 1e-12:
        return np.zeros(len(std))
    mean = (total - count) / (count * (count - 1)) if count > 1 else 1.0
    return np.asarray(max(mean, 0) * count * correlation.sum(axis=1) / total)
