"""Calls into pandapower itself: reading a file, and solving a net."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from powerflow_adapters.backends.files import read_text
from powerflow_adapters.backends.protocol import FeederError

Net = Any
# These say how to solve, not what. Without them every run is Newton's, from the same start.
_SOLVER_OPTIONS = (
    "algorithm",
    "check_connectivity",
    "init",
    "init_va_degree",
    "init_vm_pu",
    "lightsim2grid",
    "max_iteration",
    "numba",
    "only_v_results",
    "recycle",
    "run_control",
    "tolerance_mva",
)
_NUMERIC_COLUMN = re.compile(
    r".*_(mw|mvar|mva|kw|ka|kv|pu|km|ohm|percent|degree)|scaling|df|tap2?_(pos|neutral|min|max)"
)


def import_pandapower() -> ModuleType:
    """The package, or a message with the command that installs it."""
    try:
        import pandapower
    except ImportError as error:
        raise FeederError(
            'This feeder needs the pandapower extra: pip install ".[pandapower]" in a clone of '
            f"jointbounds. ({error})"
        ) from error
    return pandapower


def private_net(source: Path | Net) -> Net:
    """The net in a file, or a copy of one in memory."""
    pandapower = import_pandapower()
    if isinstance(source, Path):
        text = read_text(source)
        remedy = "Save the net with pandapower.to_json"
        try:
            with quiet():
                net = pandapower.from_json_string(text, convert=True)
        # The loader builds the objects that the file names, so it can raise anything.
        except Exception as error:
            raise FeederError(
                f"{source} cannot be read as a pandapower net ({type(error).__name__}: {error}). "
                f"{remedy}, or name the backend that reads this file."
            ) from error
        if not (isinstance(net, pandapower.pandapowerNet) and hasattr(net.bus, "columns")):
            raise FeederError(f"{source} holds no pandapower net. {remedy}.")
    else:
        net = deepcopy(source)
    _use_plain_numbers(net)
    options = net.get("user_pf_options") or {}
    net["user_pf_options"] = {key: options[key] for key in options if key not in _SOLVER_OPTIONS}
    return net


def _use_plain_numbers(net: Net) -> None:
    """Turn columns of numbers into floats, with NaN for `pd.NA`, which numpy cannot take."""
    import pandas as pd

    for table, rows in net.items():
        if not isinstance(rows, pd.DataFrame) or table.startswith(("_", "res_")):
            continue
        for column, kind in rows.dtypes.items():
            if _NUMERIC_COLUMN.fullmatch(str(column)) and kind != np.float64:
                values = pd.to_numeric(rows[column], errors="coerce")
                rows[column] = values.to_numpy(dtype=float, na_value=np.nan)
            elif column in ("in_service", "closed") and kind != np.bool_:
                for index in rows.index[rows[column].isna()]:
                    raise FeederError(f"{column} of {table} {index} is empty. Set True or False.")
                rows[column] = rows[column].astype(bool)


def run(net: Net, name: str, *, controlled: bool = False, three_phase: bool = False) -> bool:
    """Solve the net in place; False if the power flow diverges or the controllers never rest."""
    pandapower = import_pandapower()
    from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged

    # numba takes seconds to compile, which the few runs on the fast path would never repay.
    options = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
    try:
        with quiet():
            if controlled:
                pandapower.control.run_control(net, max_iter=60, **options)
            elif three_phase:
                # Its loading by power fails with two transformers, and is not read from it.
                net.user_pf_options.pop("trafo_loading", None)
                pandapower.runpp_3ph(net, numba=False, max_iteration=100)
                # It takes NaN for a small mismatch.
                supplied = net.res_bus.vm_pu.dropna().index
                return bool(net.res_bus_3ph.vm_a_pu.loc[supplied].notna().all())
            else:
                pandapower.runpp(net, **options)
    except (pandapower.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
        return False
    # pandapower reports faults of the model with exceptions of many kinds, warnings among them.
    except Exception as error:
        raise FeederError(
            f"pandapower cannot solve {name} ({type(error).__name__}: {error}). "
            "pandapower.diagnostic(net) lists a net's faults."
        ) from error
    return True


@contextmanager
def quiet() -> Iterator[None]:
    """A diverging draw is an answer here, and must not fill the terminal with warnings."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
