"""Check the arguments of `cdf`, and reduce them to a flat batch of standard boxes."""

from typing import Any, NamedTuple

import numpy as np

from jointbounds.bounds.events import Array
from jointbounds.gaussian.arrays import (
    dense_floats,
    finite_array,
    labels_of,
    shape_of,
    shared_labels,
)
from jointbounds.gaussian.boxes import Boxes, standard_boxes
from jointbounds.gaussian.covariance import MAX_VARIABLES, factor_covariance


class Batch(NamedTuple):
    """The boxes, each variable's deviation in each, and the shape that results take."""

    boxes: Boxes
    std: Array
    shape: tuple[int, ...]


def checked_batch(upper: Any, cov: Any, lower: Any, mean: Any) -> Batch:
    """Broadcast the arguments against each other."""
    vectors = {"upper": upper, "lower": lower, "mean": mean}
    labels = {name: labels_of(v, max(len(shape_of(v)) - 1, 0)) for name, v in vectors.items()}
    shared_labels("variables", **labels, cov=labels_of(cov, 1), **{"cov's rows": labels_of(cov, 0)})
    factor = _factors(cov)
    dim = factor.shape[-1]
    arrays = {
        "upper": _limits(upper, "upper", np.inf),
        "lower": _limits(lower, "lower", -np.inf),
        "mean": finite_array(0.0 if mean is None else mean, "mean"),
    }
    for name, array in arrays.items():
        if array.shape[-1:] not in ((), (1,), (dim,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but cov is {dim} by {dim}. Its last axis must "
                "have an entry for each variable; leading axes are the batch."
            )
    batches = {name: array.shape[:-1] for name, array in arrays.items()} | {
        "cov": factor.shape[:-2]
    }
    try:
        shape = np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{name} has {batch}" for name, batch in batches.items() if batch)
        raise ValueError(
            f"The batches do not broadcast: {shapes}. Give each the same leading axes, or none."
        ) from None
    high, low, centre = (np.broadcast_to(array, (*shape, dim)) for array in arrays.values())
    if (low > high).any():
        index = tuple(np.argwhere(low > high)[0])
        raise ValueError(
            f"lower is above upper at {_place(index)}: {low[index]:g} > {high[index]:g}. "
            "The order of the arguments is upper, cov, lower."
        )
    std = np.sqrt(np.einsum("...i,...i", factor, factor))
    has_room = (low < high) & (std > 0)
    with np.errstate(over="ignore"):
        normals, low, high = standard_boxes(factor, std, low - centre, high - centre)
    # Limits that rounding has merged would give an exact 0. One step apart, they get a wide error.
    if (merged := has_room & (low == high) & np.isfinite(high)).any():
        high = np.where(merged, np.nextafter(high, np.inf), high)
    normals = np.broadcast_to(normals, (*shape, dim, dim)).reshape(-1, dim, dim)
    boxes = Boxes(normals, low.reshape(-1, dim), high.reshape(-1, dim))
    return Batch(boxes, np.broadcast_to(std, (*shape, dim)).reshape(-1, dim), shape)


def _limits(values: Any, name: str, default: float) -> Array:
    array = dense_floats(default if values is None else values, name)
    if np.isnan(array).any():
        place = _place(tuple(np.argwhere(np.isnan(array))[0]))
        raise ValueError(f"{name}{place} is NaN. For no limit, write {default}.")
    return array


def _factors(cov: Any) -> Array:
    """Return square factors. Plainly definite matrices are factored all at once."""
    if max(shape_of(cov)[-2:], default=0) > MAX_VARIABLES:
        raise ValueError(
            f"cov has shape {shape_of(cov)}; the limit is {MAX_VARIABLES:,} variables."
        )
    matrices = finite_array(cov, "cov")
    if matrices.shape in ((), (1,)):
        matrices = matrices.reshape(1, 1)
    if matrices.ndim < 2 or not 0 < matrices.shape[-1] == matrices.shape[-2]:
        raise ValueError(
            f"cov must be a square matrix, or a batch of them, but its shape is {matrices.shape}. "
            "For independent variables, give np.diag(variances)."
        )
    dim = matrices.shape[-1]
    flat = matrices.reshape(-1, dim, dim)
    std = np.sqrt(np.abs(flat.diagonal(axis1=1, axis2=2)))
    plain = (np.abs(flat - flat.mT) <= 1e-15 * std[:, :, None] * std[:, None]).all(axis=(1, 2))
    try:
        factors = np.linalg.cholesky(flat)
    except np.linalg.LinAlgError:
        factors, unit = np.zeros_like(flat), np.where(std > 0, std, 1.0)
        plain &= np.linalg.eigvalsh(flat / unit[:, :, None] / unit[:, None])[:, 0] > 1e-6
        factors[plain] = np.linalg.cholesky(flat[plain])
    plain &= (factors.diagonal(axis1=1, axis2=2) > 1e-3 * std).all(axis=1)
    for k in np.flatnonzero(~plain):
        root = factor_covariance(flat[k], f"cov{_place(np.unravel_index(k, matrices.shape[:-2]))}")
        factors[k] = 0.0
        factors[k, :, : root.shape[1]] = root
    return factors.reshape(matrices.shape)


def _place(index: tuple[Any, ...]) -> str:
    return f"[{', '.join(map(str, index))}]" if index else ""
