"""The forecast errors of the sites and of the load."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

import jointbounds as jb
from powerflow_adapters.opf.levels import Levels
from powerflow_adapters.opf.settings import Fault, SettingsError, is_number

# Up to this many sites, a dense factor is quicker than a sparse one.
_FEW_SITES = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """Gaussian errors, actual minus forecast, as fractions of each site's forecast or rating.

    A site whose forecast is zero has no error.

    Attributes:
        relative_std: One deviation for all sites, or one for each. Unused with `cov` or `samples`.
        correlation: Between any two sites. Unused with `cov` or `samples`.
        cov: The full covariance, of shape (sites, sites).
        mean: The forecast's bias: one for all sites, or one for each.
        relative_to: What the errors are fractions of: "forecast" or "rating".
        load_std: The deviation of each load, as a fraction of its forecast. The loads' errors are
            independent of the sites'.
        load_correlation: Between any two loads' errors. At 1 they all move together.
        samples: Observed errors of shape (draws, sites), bias included. `calibrated` needs them,
            oldest first, and `scenario` and `cvar` use them in place of Gaussian draws. Unless
            `cov` is given, the mean and covariance of the other methods are fitted to them.
        levels: Past forecasts, from which each step with sun gets `samples` of its own, relative
            to the rating, and a Gaussian that is fitted to those.
        fit: The options of `jointbounds.fit_normal` for that.
    """

    relative_std: ArrayLike = 0.10
    correlation: float = 0.5
    cov: ArrayLike | None = None
    mean: ArrayLike = 0.0
    relative_to: Literal["forecast", "rating"] = "forecast"
    load_std: float = 0.0
    load_correlation: float = 1.0
    samples: ArrayLike | None = None
    levels: Levels | None = None
    fit: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if faults := list(self._faults()):
            raise SettingsError(faults)

    def _faults(self) -> Iterator[Fault]:
        for name, most_axes in (("relative_std", 1), ("load_std", 0)):
            std = _finite_array(getattr(self, name))
            if std is None or std.ndim > most_axes or std.min() < 0:
                yield Fault(name, f"{getattr(self, name)!r} is not a number of zero or more.")
            elif (top := std.max()) > 1:
                yield Fault(
                    name, f"{top:g} is more than 100 %. For {top:g} %, write {top / 100:g}."
                )
        if not (is_number(self.correlation) and -1 <= self.correlation <= 1):
            yield Fault("correlation", f"{self.correlation!r} is not a number from -1 to 1.")
        if not (is_number(self.load_correlation) and 0 <= self.load_correlation <= 1):
            cause = f"{self.load_correlation!r} is not a number from 0 to 1."
            yield Fault("load_correlation", cause)
        if (mean := _finite_array(self.mean)) is None or mean.ndim > 1:
            yield Fault("mean", f"{self.mean!r} is not a number, or one for each site.")
        if self.relative_to not in ("forecast", "rating"):
            yield Fault("relative_to", f'{self.relative_to!r} is not "forecast" or "rating".')
        if self.samples is not None:
            samples = _finite_array(self.samples)
            if samples is None or samples.ndim != 2 or len(samples) < 2:
                yield Fault("samples", "give finite numbers, in two or more rows of errors.")
        if self.cov is not None:
            if (cov := _finite_array(self.cov)) is None or cov.ndim != 2:
                yield Fault("cov", "give a square matrix of finite numbers.")
                return
            try:
                jb.factor_covariance(cov)
            except ValueError as error:
                yield Fault("cov", str(error))

    def faults_for(self, sites: int) -> list[Fault]:
        """What keeps this model from describing so many sites."""
        faults = [
            Fault(name, f"it describes {shape[-1]} sites, but there are {sites}.")
            for name in ("relative_std", "mean", "cov", "samples")
            if (shape := np.shape(getattr(self, name))) and shape[-1] != sites
        ]
        if self.cov is None and self.correlation * (sites - 1) < -1 - 1e-12:
            cause = (
                f"{sites} sites cannot all have correlation {self.correlation:g}. "
                f"The lowest possible is {-1 / (sites - 1):.3g}."
            )
            faults.append(Fault("correlation", cause))
        return faults

    def at(self, forecast_kw: NDArray[np.float64]) -> "Uncertainty":
        """For a step with this forecast."""
        if self.levels is None or (samples := self.levels.errors_at(forecast_kw)) is None:
            return self
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the study tells of too few errors once
            fit = jb.fit_normal(samples, **self.fit)
        return replace(
            self, mean=fit.mean, cov=fit.cov, samples=samples, relative_to="rating", levels=None
        )

    def covariance(self, sites: int) -> NDArray[np.float64]:
        """The covariance of the sites' errors, of shape (sites, sites)."""
        if self.cov is not None:
            return np.asarray(self.cov, dtype=float)
        std = np.broadcast_to(np.asarray(self.relative_std, dtype=float), sites)
        return np.outer(std, std) * (self.correlation + (1 - self.correlation) * np.eye(sites))


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Errors as `factor @ z`, with z standard normal: one for each site, then the loads' if any.

    Attributes:
        bias: Each site's mean error, which `factor` and `samples` leave out.
        factor: Of shape (errors, rank), with at least one column. It is sparse for many sites with
            one correlation, which keeps the cones of a step sparse.
        samples: Observed errors of shape (draws, errors), if any.
        loads: How many errors are the loads': none, one for all, or one for each.
    """

    bias: NDArray[np.float64]
    factor: Any
    samples: NDArray[np.float64] | None
    loads: int

    @cached_property
    def std(self) -> NDArray[np.float64]:
        """The deviation of each site's error."""
        return self.all_std[: len(self.bias)]

    @cached_property
    def all_std(self) -> NDArray[np.float64]:
        """The deviation of every error, the loads' included."""
        return np.sqrt((self.factor * self.factor).sum(axis=1))

    @cached_property
    def of_loads(self) -> NDArray[np.float64]:
        """The loads' own factor, of shape (loads, any)."""
        block = self.factor[len(self.bias) :]
        block = block[:, abs(block).sum(axis=0) > 0]
        return block.toarray() if sparse.issparse(block) else block

    @classmethod
    def of(cls, uncertainty: Uncertainty, sites: int, loads: int) -> "ErrorModel":
        """Factor the uncertainty of so many sites, and of so many loads that move apart."""
        bias = np.broadcast_to(np.asarray(uncertainty.mean, dtype=float), sites).copy()
        samples = None if uncertainty.samples is None else np.asarray(uncertainty.samples, float)
        if samples is not None and uncertainty.cov is None:
            fit = jb.fit_normal(samples)
            bias, factor = fit.mean, jb.factor_covariance(fit.cov)
        else:
            factor = _factor_of(uncertainty, sites)
        if not factor.size:
            factor = np.zeros((sites, 1))
        if samples is not None:
            samples = samples - bias
        if not uncertainty.load_std:
            return cls(bias, factor, samples, 0)
        of_loads = np.full((1, 1), uncertainty.load_std)
        if loads > 1:
            common, own = np.sqrt([uncertainty.load_correlation, 1 - uncertainty.load_correlation])
            of_loads = of_loads * np.hstack([np.full((loads, 1), common), own * np.eye(loads)])
        if sparse.issparse(factor):
            factor = sparse.block_diag([factor, sparse.csr_array(of_loads)], format="csr")
        else:
            factor = np.pad(factor, ((0, loads), (0, of_loads.shape[1])))
            factor[sites:, -of_loads.shape[1] :] = of_loads
        if samples is not None:
            # No plain seed, with which a made-up history may have been drawn as well.
            z = np.random.default_rng(crc32(b"load errors")).standard_normal(
                (len(samples), of_loads.shape[1])
            )
            samples = np.hstack([samples, z @ of_loads.T])
        return cls(bias, factor, samples, loads)


def _factor_of(uncertainty: Uncertainty, sites: int) -> Any:
    """For many sites with one correlation: an error that all share, and one of each site's own."""
    correlation = uncertainty.correlation
    if uncertainty.cov is not None or correlation < 0 or sites <= _FEW_SITES:
        return jb.factor_covariance(uncertainty.covariance(sites))
    std = np.broadcast_to(np.asarray(uncertainty.relative_std, dtype=float), sites)
    common = sparse.csr_array(np.sqrt(correlation) * std[:, None])
    factor = sparse.hstack([common, sparse.diags_array(np.sqrt(1 - correlation) * std)], "csr")
    return factor[:, factor.sum(axis=0) > 0]


def _finite_array(value: ArrayLike) -> NDArray[np.float64] | None:
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    usable = array.dtype.kind in "iuf" and array.size and np.isfinite(array).all()
    return array.astype(float) if usable else None
