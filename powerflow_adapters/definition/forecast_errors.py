"""The `uncertainty` table: errors as the user assumes them, or fitted to a history."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

import jointbounds as jb
from powerflow_adapters import inputs
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.definition.sources import is_pandas, source_of
from powerflow_adapters.opf import SettingsError, Site, Uncertainty
from powerflow_adapters.opf.levels import Levels

UNCERTAINTY_KEYS = {
    "relative_std": float | Sequence[float],
    "correlation": float,
    "mean": float | Sequence[float],
    "relative_to": Literal["forecast", "rating"],
    "load_std": float,
    "load_correlation": float,
    "covariance": Any,
    "history": Any,
    "shrink": bool,
    "margin": float,
    "holdout": float,
    "backtest": Any,
    "by_level": bool,
}
ONE_POOL = (
    "calibrated uses one pool of errors at every step, so its guarantee holds only at forecasts "
    "like those behind the pool: a dull step that turns bright can break it. For errors by level, "
    "give forecasts with their actuals in the history and in any backtest, and leave by_level on."
)
_RUN = 8
# With errors by level, how many of a step's lie beyond eps. A backtest needs like ones above all.
_IN_THE_TAIL, _HELD_OUT_IN_THE_TAIL = 12, 3
_MODEL_KEYS = ("relative_std", "correlation", "mean", "relative_to", "load_std", "load_correlation")
_REPLACED_BY = {
    "history": ("relative_std", "correlation", "mean", "relative_to", "covariance"),
    "covariance": ("relative_std", "correlation"),
    "backtest": ("holdout",),
}


@dataclass
class ForecastErrors:
    """A study's uncertainty.

    Attributes:
        model: What the methods are given.
        held_out: Errors for the backtest that the model has not seen, in its units.
        record: The keys that were used, and a `description` in words.
        notes: What the user should know.
        histories: The `history` and the `backtest`, as they were read.
        by_level: The same with errors by the forecast's level, if the data allow that.
    """

    model: Uncertainty = field(default_factory=Uncertainty)
    held_out: NDArray[np.float64] | Levels | None = None
    record: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    histories: dict[str, "inputs.History"] = field(default_factory=dict)
    by_level: "ForecastErrors | None" = None


def forecast_errors(
    faults: Faults, given: Any, sites: Sequence[Site], folder: Path, eps: float
) -> ForecastErrors:
    """Check the table, and read the files that it names. Without sites, files are not read."""
    keys = faults.table("uncertainty.", given, UNCERTAINTY_KEYS)
    _check_combination(faults, keys)
    _align_series(faults, keys, sites)
    errors = ForecastErrors()
    values = {key: keys[key] for key in _MODEL_KEYS if key in keys}
    if "history" in keys:
        values |= _fitted(faults, keys, sites, folder, errors, eps)
    elif "covariance" in keys:
        values |= _covariance(faults, keys["covariance"], sites, folder, errors)
    model = errors.model = faults.build("uncertainty.", Uncertainty, values)
    if sites and (misfits := model.faults_for(len(sites))):
        faults.add_all("uncertainty.", misfits)
        errors.model = Uncertainty()

    replaced = {key for source in keys for key in _REPLACED_BY.get(source, ())} - {"relative_to"}
    errors.record = {key: getattr(model, key) for key in _MODEL_KEYS if key not in replaced} | (
        errors.record
    )
    if "backtest" in keys and (
        history := _history(faults, "backtest", keys, sites, folder, errors)
    ):
        errors.held_out = history.errors
        if seen := _rows_in_both(history.errors, model.samples):
            errors.notes.append(
                f"uncertainty.backtest: {seen:,} of its {len(history.errors):,} errors are also in "
                "the history, so it flatters the methods. Part the two with start and end."
            )
        if history.relative_to != model.relative_to and not keys.get("by_level"):
            faults.add(
                f"uncertainty.backtest: its errors are relative to the {history.relative_to}, and "
                f"the study's to the {model.relative_to}. Give both the same relative_to."
            )
    errors.record["description"] = _description(errors)
    if "by_level" in keys:
        errors.record["by_level"] = bool(keys["by_level"])
    if "fitted_errors" in errors.record and keys.get("by_level", True):
        if lacking := [key for key, one in errors.histories.items() if one.pairs is None]:
            if "by_level" in keys:
                faults.add(
                    f"uncertainty.by_level: the {lacking[0]} holds errors without their forecasts. "
                    "Give forecasts with their actuals, or measurements."
                )
        elif (by_level := _by_level(errors, sites, eps)) is not None:
            errors.by_level = by_level
        elif "by_level" in keys:
            faults.add(
                "uncertainty.by_level: fewer than two rows with sun are left to fit to. "
                "Give a longer history, or a smaller holdout."
            )
    return errors


def _by_level(pooled: ForecastErrors, sites: Sequence[Site], eps: float) -> ForecastErrors | None:
    """Every row counts here, and all errors are relative to the rating."""
    record, kw = dict(pooled.record), np.array([site.kw for site in sites], dtype=float)
    pairs = {key: np.array(history.pairs) for key, history in pooled.histories.items()}
    fitted, later = pairs["history"], pairs.get("backtest")
    if record["holdout"]:
        cut = fitted.shape[1] - round(record["holdout"] * fitted.shape[1])
        fitted, later = fitted[:, :cut], fitted[:, cut:]
    levels = Levels(fitted[0], fitted[1], kw, eps, _IN_THE_TAIL)
    if levels.count < 2:
        return None
    held_out = None if later is None else Levels(later[0], later[1], kw, eps, _HELD_OUT_IN_THE_TAIL)
    fit = {"shrink": record["shrink"], "confidence": record["margin"], "eps": eps}
    model = replace(pooled.model, relative_to="rating", levels=levels, fit=fit)
    selections = {f"uncertainty.{key}: {one.selection}" for key, one in pooled.histories.items()}
    notes = [note for note in pooled.notes if note not in selections]
    notes += [
        f"uncertainty.{key}.min_forecast: with errors by level, every row counts, so it is unused."
        for key in pairs
        if "min_forecast" in record[key]
    ]
    del record["shrinkage"], record["margin_factor"]
    record |= {"by_level": True, "relative_to": "rating", "fitted_errors": fitted.shape[1]}
    errors = ForecastErrors(model, held_out, record, notes)
    record["description"] = _description(errors)
    return errors


def _rows_in_both(held_out: NDArray[np.float64], fitted: Any) -> int:
    """Single rows can agree by chance, in rounded data. Those in a run of eight do not."""
    if fitted is None or min(len(held_out), len(fitted)) < _RUN:
        return 0

    def runs(errors: Any) -> list[bytes]:
        return [run.tobytes() for run in sliding_window_view(np.sum(errors, axis=1), _RUN)]

    known = set(runs(fitted))
    starts = [run in known for run in runs(held_out)]
    shared = int(np.count_nonzero(np.convolve(starts, np.ones(_RUN))))
    return shared if shared > len(held_out) / 20 else 0  # clipping inverters repeat themselves


def _check_combination(faults: Faults, keys: dict[str, Any]) -> None:
    for source, replaced in _REPLACED_BY.items():
        for key in replaced:
            if source in keys and key in keys:
                faults.add(f"uncertainty.{key}: {source} takes its place. Remove one of them.")
    for key in ("shrink", "margin", "holdout", "by_level"):
        if key in keys and "history" not in keys:
            faults.add(f"uncertainty.{key}: it applies to a history, and none is given.")
    if keys.get("load_correlation", 1) != 1 and not keys.get("load_std"):
        faults.add("uncertainty.load_correlation: the loads have no errors. Give load_std too.")
    if not 0 <= keys.get("holdout", 0) < 1:
        share = shown(keys.pop("holdout"))
        faults.add(f"uncertainty.holdout: {share} is not a share below 1, such as 0.3.")
    if not 0.5 <= keys.get("margin", 0.5) < 1:
        confidence = shown(keys.pop("margin"))
        faults.add(f"uncertainty.margin: {confidence} is not a confidence such as 0.95.")


def _align_series(faults: Faults, keys: dict[str, Any], sites: Sequence[Site]) -> None:
    """A pandas Series goes by its labels, unless they merely count its rows."""
    names = [site.name for site in sites]
    for key in ("relative_std", "mean"):
        series: Any = keys.get(key)
        if is_pandas(series) and list(series.index) != list(range(len(series))):
            by_name = dict(zip(map(str, series.index), series, strict=True))
            if sorted(map(str, series.index)) == sorted(names):
                keys[key] = [by_name[name] for name in names]
            else:
                faults.add(f"uncertainty.{key}: the Series is not indexed by the sites' names.")


def _history(
    faults: Faults,
    key: str,
    keys: dict[str, Any],
    sites: Sequence[Site],
    folder: Path,
    errors: ForecastErrors,
) -> "inputs.History | None":
    source = source_of(faults, f"uncertainty.{key}", keys[key], inputs.HistoryOptions, folder)
    if source is not None and sites:
        with faults.caught(f"uncertainty.{key}: "):
            # With errors by level, a history of dull weather is no fault.
            dull: dict[str, Any] = (
                {"min_forecast": 1e-6, "relative_to": "rating"} if keys.get("by_level") else {}
            )
            history = errors.histories[key] = source.read(
                lambda data, options: inputs.read_history(data, sites, replace(options, **dull))
            )
            errors.record[key] = source.given
            errors.notes += [f"uncertainty.{key}: {note}" for note in history.notes]
            return history
    return None


def _fitted(
    faults: Faults,
    keys: dict[str, Any],
    sites: Sequence[Site],
    folder: Path,
    errors: ForecastErrors,
    eps: float,
) -> dict[str, Any]:
    history = _history(faults, "history", keys, sites, folder, errors)
    if history is None:
        return {}
    samples = history.errors
    if keys.get("holdout"):
        with faults.caught("uncertainty."):
            split = history.split(keys["holdout"])
            samples, errors.held_out = split.fit, split.held_out
    shrink, margin = keys.get("shrink", True), keys.get("margin")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = jb.fit_normal(samples, shrink=shrink, confidence=margin, eps=eps)
        except ValueError as error:
            faults.add(f"uncertainty.history: {error}")
            return {}
    if caught and margin is None:
        errors.notes.append(
            f"A Gaussian fitted to only {len(samples):,} errors tends to understate the risk. "
            "Give more history, or margin = 0.95 under [uncertainty]."
        )
    errors.record |= {
        "shrink": shrink,
        "margin": margin,
        "holdout": keys.get("holdout", 0),
        "fitted_errors": len(samples),
        "shrinkage": float(fit.shrinkage),
        "margin_factor": float(fit.margin),
    }
    return {
        "mean": fit.mean,
        "cov": fit.cov,
        "samples": samples,
        "relative_to": history.relative_to,
    }


def _covariance(
    faults: Faults, given: Any, sites: Sequence[Site], folder: Path, errors: ForecastErrors
) -> dict[str, Any]:
    key = "uncertainty.covariance"
    cov = None
    if isinstance(given, list | tuple | np.ndarray):
        cov = errors.record["covariance"] = given
    elif (source := source_of(faults, key, given, inputs.TableOptions, folder)) and sites:
        with faults.caught(f"{key}: "):
            cov = source.read(lambda data, options: inputs.read_covariance(data, sites, options))
            errors.record["covariance"] = source.given
    if cov is None:
        return {}
    try:
        model = Uncertainty(cov=cov)
    except SettingsError as error:
        causes = [fault.cause for fault in error.faults]
    else:
        causes = [fault.cause for fault in model.faults_for(len(sites))] if sites else []
        if (largest := np.diag(np.asarray(cov)).max()) > 1:
            causes.append(
                f"a variance of {largest:g} is a deviation of more than 100 %. Give errors as "
                'fractions: divide kW² by both sites\' ratings, and set relative_to = "rating".'
            )
    faults.add_all(f"{key}: ", causes)
    return {} if causes else {"cov": cov}


def _description(errors: ForecastErrors) -> str:
    model, record = errors.model, errors.record
    std = model.relative_std if model.cov is None else np.diag(model.cov) ** 0.5
    bias = f"a mean of {_percentages(model.mean)} and " if np.any(model.mean) else ""
    text = (
        f"Gaussian PV errors with {bias}a deviation of {_percentages(std)} "
        f"of each site's {model.relative_to}"
    )
    if model.levels:
        text = (
            f"PV errors by the forecast's level: of {record['fitted_errors']:,} observed errors, "
            f"each step gets about {model.levels.count:,} from forecasts like its own. Methods "
            "that need a Gaussian fit one to those"
        )
        if record["margin"]:
            text += f", widened for {100 * record['margin']:g} % confidence"
    elif "fitted_errors" in record:
        text += f", fitted to {record['fitted_errors']:,} observed errors"
        if record["margin"]:
            text += f" and widened for {100 * record['margin']:g} % confidence"
    elif model.cov is not None:
        text += ", from the given covariance"
    else:
        text += f", and a correlation of {model.correlation:g} between sites"
    if model.load_std and model.load_correlation < 1:
        text += (
            f". Each load has a deviation of {100 * model.load_std:.3g} %, and a correlation of "
            f"{model.load_correlation:g} with each other load"
        )
    elif model.load_std:
        text += f". The load has a deviation of {100 * model.load_std:.3g} %"
    if isinstance(errors.held_out, Levels):
        text += f". The backtest replays about {errors.held_out.count:,} other errors at each step"
    elif errors.held_out is not None:
        text += f". The backtest replays {len(errors.held_out):,} other errors"
    return text + "."


def _percentages(shares: Any) -> str:
    low, high = (f"{100 * share:.3g}" for share in (np.min(shares), np.max(shares)))
    return f"{low} %" if low == high else f"{low} to {high} %"
