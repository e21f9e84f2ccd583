"""One step of a study as a case file of plain numbers, which `runpf` solves to its voltages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced import NumpyBackend
from powerflow_adapters.backends.exports import inverter_in_words, most_kw, point_of
from powerflow_adapters.backends.matpower.columns import BRANCH, BUS, BUS_TYPES, GEN
from powerflow_adapters.backends.names import find_bus
from powerflow_adapters.backends.snapshot import Snapshot

Matrix = NDArray[np.float64]

# The columns that are input. Further ones hold the results of an earlier solution.
_BUS_COLUMNS, _GEN_COLUMNS, _BRANCH_COLUMNS = BUS["VMIN"], GEN["APF"], BRANCH["ANGMAX"]
_KEYWORDS = (
    "break case catch classdef continue do else elseif end for function global if otherwise "
    "parfor persistent return spmd switch try until while"
)


@dataclass(frozen=True, kw_only=True)
class Tables:
    """A case in MW and per unit.

    Attributes:
        elements: The name of each row of `branch`, as in `ratings()`.
        pv_rows: The row of `gen` of each of `generators()`.
        bus_name: For each row of `bus`, or empty. Likewise `genfuel` and `gentype` for `gen`.
    """

    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    elements: Sequence[str]
    pv_rows: Sequence[int] = ()
    bus_name: Sequence[str] = ()
    genfuel: Sequence[str] = ()
    gentype: Sequence[str] = ()


def case_file(feeder: NumpyBackend, tables: Tables, snapshot: Snapshot, path: Path) -> bytes:
    """The file's content. The feeder's buses and loads go by their numbers in the tables."""
    point = point_of(snapshot, feeder)
    bus, own = _widened(tables.bus, _BUS_COLUMNS), _widened(tables.gen, _GEN_COLUMNS)
    branch = _widened(tables.branch, _BRANCH_COLUMNS)
    row_of = {f"{number:.0f}": row for row, number in enumerate(bus[:, BUS["BUS_I"] - 1])}

    scales = np.full(len(bus), snapshot.load_scale)
    if point.load_factors is not None:
        scales[[row_of[load.bus] for load in feeder.loads()]] *= point.load_factors[0]
    bus[:, BUS["PD"] - 1 : BUS["QD"]] *= scales[:, None]
    for element, kva in snapshot.ratings.items():
        branch[tables.elements.index(element), BRANCH["RATE_A"] - 1] = kva / 1000

    replaced = [tables.pv_rows[s.generator] for s in snapshot.sites if s.generator is not None]
    own[replaced, GEN["GEN_STATUS"] - 1] = 0
    running = own[own[:, GEN["GEN_STATUS"] - 1] > 0]
    v_pu = dict(running[:, [GEN["GEN_BUS"] - 1, GEN["VG"] - 1]].tolist())
    # A site must not begin to hold the voltage of a bus that has no generator to do so.
    kinds = bus[:, BUS["BUS_TYPE"] - 1]
    unheld = ~np.isin(bus[:, BUS["BUS_I"] - 1], list(v_pu)) & (kinds != BUS_TYPES["NONE"])
    kinds[unheld] = BUS_TYPES["PQ"]

    sites = np.zeros((len(snapshot.sites), _GEN_COLUMNS))
    for row, site in zip(sites, snapshot.sites, strict=True):
        number, mva = int(find_bus(feeder, site.bus)), site.output_kva / 1000
        cells = {"GEN_BUS": number, "PG": mva.real, "PMAX": most_kw(site) / 1000, "GEN_STATUS": 1}
        cells |= dict.fromkeys(["QG", "QMIN", "QMAX"], mva.imag)
        cells |= {"VG": v_pu.get(number, 1), "MBASE": (site.kva or 0) / 1000 or tables.base_mva}
        row[[GEN[column] - 1 for column in cells]] = list(cells.values())
    remarks = [f"{site.name}: {inverter_in_words(site.inverter)}" for site in snapshot.sites]

    lines = [
        f"function mpc = {_function_name(path)}",
        f"% Step: {_one_line(snapshot.title)}",
        "% The last generators are the study's sites, each at its output at the forecast. PMAX is",
        "% its limit. MATPOWER has no inverter curves, so they are only in the comments.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_number(tables.base_mva)};",
        *_matrix("bus", bus),
        *_matrix("gen", np.vstack([own, sites]), [""] * len(own) + remarks),
        *_matrix("branch", branch),
        *_texts("genfuel", [*(tables.genfuel or ["unknown"] * len(own)), *["solar"] * len(sites)]),
        *_texts("gentype", [*(tables.gentype or ["UN"] * len(own)), *["PV"] * len(sites)]),
        *_texts("bus_name", tables.bus_name),
    ]
    return "".join(f"{line}\n" for line in lines).encode()


def _widened(matrix: Matrix, columns: int) -> Matrix:
    """A copy with just this many columns."""
    return np.pad(matrix[:, :columns], [(0, 0), (0, max(columns - matrix.shape[1], 0))])


def _function_name(path: Path) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", path.stem)
    return (name if name[:1].isalpha() and name not in _KEYWORDS.split() else f"case_{name}")[:63]


def _one_line(text: str) -> str:
    """Whatever could end a line would end a comment or a text, and let the rest run as code."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _number(value: Any) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _matrix(name: str, matrix: Matrix, remarks: Sequence[str] = ()) -> list[str]:
    rows = ["\t" + "\t".join(map(_number, row)) + ";" for row in matrix]
    for row, remark in enumerate(remarks):
        if remark:
            rows[row] += f"\t% {_one_line(remark)}"
    return ["", f"mpc.{name} = [", *rows, "];"]


def _texts(name: str, texts: Sequence[str]) -> list[str]:
    cells = ["\t'" + _one_line(text).replace("'", "''") + "';" for text in texts]
    return ["", f"mpc.{name} = {{", *cells, "};"] if cells else []
