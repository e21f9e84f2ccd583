"""Check the arguments of a Gaussian system and reduce them to each row's mean and noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jointbounds.bounds.events import Array, as_floats
from jointbounds.gaussian.arrays import broadcast, finite_array, labels_of, shape_of, shared_labels
from jointbounds.gaussian.covariance import factor_covariance
from jointbounds.gaussian.slabs import Slabs

MAX_ROWS = 1_000_000
MAX_ENTRIES = 50_000_000
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class CheckedRows:
    """Row i is mean[i] + std[i] * (normals[i] @ z), for standard normal z."""

    normals: Array
    mean: Array
    std: Array
    lower: Array
    upper: Array
    rounding: Array
    """How far rounding may have moved each mean."""
    names: tuple[str, ...] | None

    def slabs(self, widening: Array | float = 0.0) -> Slabs:
        """Return the standard form, with every limit moved outwards by `widening`."""
        below = self.lower - widening - self.mean
        above = self.upper + widening - self.mean
        with np.errstate(all="ignore"):
            lower, upper = below / self.std, above / self.std
        if not self.std.all():
            certain = self.std == 0
            holds = (below <= self.rounding) & (above >= -self.rounding)
            lower[certain] = -np.inf
            upper[certain] = np.where(holds[certain], np.inf, -np.inf)
        return Slabs(self.normals, lower, upper)


def checked_rows(
    A: Any, lower: Any, upper: Any, mean: Any, cov: Any, factor: Any, std: Any, names: Any
) -> CheckedRows:
    """Validate the arguments of `GaussianSystem`."""
    if (cov is not None) + (factor is not None) + (std is not None) > 1:
        raise ValueError("Give only one of cov, factor and std: each describes the whole noise.")
    _check_size(shape_of(A), "A")
    row_labels = None
    if any(hasattr(argument, "axes") for argument in (A, lower, upper, mean, cov, factor, std)):
        row_labels = _check_labels(A, lower, upper, mean, cov, factor, std)
    A = finite_array(A, "A")
    if A.ndim == 1:
        A = A[None]
    if A.ndim != 2:
        raise ValueError(
            f"A must have a row for each constraint and a column for each variable, but its "
            f"shape is {A.shape}. To limit the variables themselves, use np.eye(n)."
        )
    n, p = A.shape
    names = _checked_names(row_labels if names is None else names, n)
    lower, upper = _checked_limits(lower, upper, n, names)
    row_mean = rounding = np.zeros(n)
    with np.errstate(over="ignore", invalid="ignore"):
        if mean is not None:
            mean = broadcast(finite_array(mean, "mean"), p, "mean", "column of A")
            row_mean, rounding = A @ mean, 4 * _EPS * (np.abs(A) @ np.abs(mean))
        normals, row_std = _noise(A, cov, factor, std)
    if not normals.shape[1]:
        normals = np.zeros((n, 1))
    if not np.isfinite(row_std + rounding).all():
        raise ValueError("A times the mean or the noise overflows. Use larger units.")
    return CheckedRows(normals, row_mean, row_std, lower, upper, rounding, names)


def _check_size(shape: tuple[int, ...], name: str) -> None:
    if len(shape) == 2 and (shape[0] > MAX_ROWS or shape[0] * shape[1] > MAX_ENTRIES):
        raise ValueError(
            f"{name} has shape {shape}, past the limit of {MAX_ROWS:,} rows and {MAX_ENTRIES:,} "
            "entries, zeros included. Split the rows into several systems: the sum of their "
            "risks bounds the whole."
        )


def _check_labels(
    A: Any, lower: Any, upper: Any, mean: Any, cov: Any, factor: Any, std: Any
) -> list[Any] | None:
    one_row = len(shape_of(A)) == 1
    shared_labels(
        "variables",
        A=labels_of(A, 0 if one_row else 1),
        mean=labels_of(mean, 0),
        cov=labels_of(cov, 0),
        factor=labels_of(factor, 0),
        std=labels_of(std, 0),
        **{"cov.columns": labels_of(cov, 1)},
    )
    rows = None if one_row else labels_of(A, 0)
    labels = shared_labels("rows", A=rows, lower=labels_of(lower, 0), upper=labels_of(upper, 0))
    return labels if labels and len(labels) == (1 if one_row else shape_of(A)[0]) else None


def _checked_names(names: Any, n: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise ValueError(f"names must be a list with a name for each row of A ({n}).")
    names = tuple(map(str, names))
    if len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but A has {n} rows.")
    return names


def _checked_limits(
    lower: Any, upper: Any, n: int, names: tuple[str, ...] | None
) -> tuple[Array, Array]:
    lower = broadcast(as_floats(-np.inf if lower is None else lower, "lower"), n, "lower", "row")
    upper = broadcast(as_floats(np.inf if upper is None else upper, "upper"), n, "upper", "row")
    ordered = lower <= upper
    if ordered.all():
        return lower, upper
    i = ordered.argmin()
    row = f"row {i}" if names is None else f"row {i} ({names[i]})"
    if np.isnan(lower[i]):
        raise ValueError(f"lower is NaN in {row}. For no limit, write -inf.")
    if np.isnan(upper[i]):
        raise ValueError(f"upper is NaN in {row}. For no limit, write inf.")
    raise ValueError(
        f"lower is above upper in {row}: {lower[i]:g} > {upper[i]:g}. Are they swapped?"
    )


def _noise(A: Array, cov: Any, factor: Any, std: Any) -> tuple[Array, Array]:
    """Return each row's unit direction and its standard deviation."""
    n, p = A.shape
    if cov is None and factor is None:
        if std is None:
            return _normalised(A.copy())
        std = broadcast(finite_array(std, "std"), p, "std", "column of A")
        if (std < 0).any():
            raise ValueError(f"std[{std.argmin()}] is {std.min():g}, but cannot be negative.")
        return _normalised(A * std)
    if cov is None:
        _check_size(shape_of(factor), "factor")
        factor = finite_array(factor, "factor")
        if factor.ndim == 1:
            factor = factor[:, None]
        if factor.ndim != 2 or len(factor) != p:
            raise ValueError(
                f"factor has shape {factor.shape}, but needs a row for each column of A ({p})."
            )
        _check_size((n, factor.shape[1]), "A @ factor")
    else:
        factor = factor_covariance(cov)
        if len(factor) != p:
            raise ValueError(f"cov is for {len(factor)} variables, but A has {p} columns.")
    normals, row_std = _normalised(A @ factor)
    # Where the variables' noise cancels, only rounding is left.
    cancelled = row_std <= 64 * _EPS * (np.abs(A) @ np.abs(factor).max(axis=1, initial=0))
    normals[cancelled] = row_std[cancelled] = 0
    return normals, row_std


def _normalised(loadings: Array) -> tuple[Array, Array]:
    """Scale the rows to unit length in place, and return them with their former lengths."""
    lengths = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))
    extreme = (lengths < 1e-140) | (lengths > 1e140)
    if extreme.any():
        lengths[extreme] = np.hypot.reduce(loadings[extreme], axis=1, initial=0.0)
    loadings /= np.where(lengths > 0, lengths, 1.0)[:, None]
    return loadings, lengths
