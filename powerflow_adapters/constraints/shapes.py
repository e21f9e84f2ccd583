"""The user's kW, kvar and load, each with one row for each step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

import jointbounds as jb


class Inputs(NamedTuple):
    """`kw` and `kvar` have shape (steps, sites), and `load` has shape (steps, 1)."""

    kw: cp.Expression
    kvar: cp.Expression
    load: cp.Expression
    has_steps: bool


def by_step(kw: Any, kvar: Any, load: Any, sites: int) -> Inputs:
    """Broadcast the three. A shape that could be read in two ways is refused."""
    given = {"kw": kw, "kvar": kvar, "load": load}
    given = {name: _expression(name, value) for name, value in given.items()}
    widths = {"kw": sites, "kvar": sites, "load": 1}
    tables = {name: _table_shape(name, one.shape, widths[name]) for name, one in given.items()}
    lengths = {name: rows for name, (rows, _) in tables.items() if rows > 1}
    if len(set(lengths.values())) > 1:
        counts = " and ".join(f"{name} has {rows}" for name, rows in lengths.items())
        raise ValueError(f"The numbers of steps differ: {counts}. Give each the same steps.")
    steps = max(lengths.values(), default=1)
    for name in ("kw", "kvar"):
        if steps == sites > 1 and given[name].shape == (sites,):
            raise ValueError(
                f"{name} has shape ({sites},), and there are {sites} sites and {steps} steps, so "
                f"it could run over either. Give it shape (1, {sites}) for a value at each site, "
                f"or ({steps}, 1) for one in each step. load has one value for each step."
            )
    kw, kvar, load = (_spread(given[n], tables[n], (steps, widths[n])) for n in given)
    return Inputs(kw, kvar, load, steps > 1 or any(one.ndim == 2 for one in given.values()))


def check_labels(name: str, value: Any, buses: Sequence[str | int]) -> None:
    """Columns go by their place, so pandas labels that put a bus elsewhere are refused."""
    if len(buses) == 1 or not isinstance(value, pd.Series | pd.DataFrame):
        return
    labels, wanted = value.axes[-1], [str(bus).lower() for bus in buses]
    if isinstance(labels, pd.RangeIndex) or len(labels) != len(buses):
        return
    for label, bus in zip(labels, wanted, strict=True):
        if str(label).lower() in set(wanted) - {bus}:
            raise ValueError(
                f'{name} has the label "{label}" where buses has "{bus}". Put both in the same '
                "order."
            )


def _expression(name: str, value: Any) -> cp.Expression:
    try:
        # A black box takes exactly the inputs that are allowed here.
        return jb.blackbox(np.asarray, value).args[0]
    except ValueError:
        raise ValueError(
            f"{name} must be finite real numbers, or one cvxpy expression that is affine in the "
            "noise and in the variables. Noise may multiply variables. Join several expressions "
            "with cp.hstack or cp.vstack, and give a convex term a variable of its own."
        ) from None


def _table_shape(name: str, shape: tuple[int, ...], width: int) -> tuple[int, int]:
    """A vector runs over the sites, or over the steps if there is room for only one column."""
    table = (*shape, 1, 1)[:2] if width == 1 else (1, 1, *shape)[-2:]
    if len(shape) <= 2 and table[1] in (1, width):
        return table[0], table[1]
    if name == "load":
        raise ValueError(
            f"load has shape {shape}, but must be one factor on all loads, or one for each step. "
            "Give a single load's change as negative kw at its bus."
        )
    remedy = " Transpose it." if len(shape) == 2 and shape[0] == width else ""
    raise ValueError(
        f"{name} has shape {shape}, but needs ({width},) or (steps, {width}): one column for "
        f"each of buses.{remedy}"
    )


def _spread(given: cp.Expression, table: tuple[int, int], wanted: tuple[int, int]) -> cp.Expression:
    spread = given if given.shape == table else cp.reshape(given, table, order="C")
    if table[0] < wanted[0]:
        spread = np.ones((wanted[0], 1)) @ spread
    if table[1] < wanted[1]:
        spread = spread @ np.ones((1, wanted[1]))
    return spread
