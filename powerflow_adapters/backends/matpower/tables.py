"""From the tables of a MATPOWER case to a network, with the meaning that `runpf` gives them."""

import re
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced import (
    Branches,
    Network,
    branch_ratings,
    one_load_a_row,
)
from powerflow_adapters.backends.matpower import columns
from powerflow_adapters.backends.matpower.script import Field
from powerflow_adapters.backends.protocol import FeederError
from powerflow_adapters.backends.ratings import Rating

THREE_PHASE_FIELDS = {"bus3p", "buslink", "gen3p", "line3p", "load3p", "shunt3p", "xfmr3p"}
_DCLINE_STATUS = 3
# Cases that were converted from older formats write this for no limit.
_PLACEHOLDER_MVA = 9900


class _Table:
    """A matrix whose columns go by name, and whose faults are told by line."""

    def __init__(self, case: "Case", name: str, numbers: dict[str, int], needed: str) -> None:
        self.path, self.name, self.numbers = case.path, name, numbers
        self.field = case.field(name)
        value = self.field.value
        if not isinstance(value, np.ndarray) or value.shape[1] < numbers[needed]:
            case.fail(self.field, f"mpc.{name} must be a table with the columns up to {needed}.")
        self.matrix = value

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        values = self.matrix[:, self.numbers[column] - 1]
        self.refuse(~np.isfinite(values), f"{column} is not a finite real number.")
        return values

    def optional(self, column: str) -> NDArray[np.float64]:
        """A column that need not be finite, with NaN if the table ends before it."""
        if self.matrix.shape[1] < self.numbers[column]:
            return np.full(len(self.matrix), np.nan)
        return self.matrix[:, self.numbers[column] - 1]

    def refuse(self, wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            line = self.field.row_lines[row] if self.field.row_lines else self.field.line
            raise FeederError(
                f"{self.path}, line {line}: row {row + 1} of mpc.{self.name}: {cause}"
            )


class Case:
    """The checked tables. Buses are positions in `bus`, until `network` drops the isolated."""

    def __init__(self, fields: dict[str, Field], path: Path, text: str) -> None:
        self.fields, self.path = fields, path
        self.per_phase = bool(re.search(r"%.*\b(single|per)[- ]phase (MW|kW|power)", text))
        self.bus = bus = _Table(self, "bus", columns.BUS, "VA")
        self.gen = _Table(self, "gen", columns.GEN, "GEN_STATUS")
        self.branch = _Table(self, "branch", columns.BRANCH, "BR_STATUS")
        self.refuse_other_models()
        base = self.field("baseMVA")
        if not (isinstance(base.value, np.ndarray) and base.value.size == 1):
            self.fail(base, "mpc.baseMVA must be one number.")
        self.base_mva = float(base.value.item())
        if not 0 < self.base_mva < np.inf:
            self.fail(base, f"mpc.baseMVA must be positive, but is {self.base_mva:g}.")

        numbers = bus["BUS_I"]
        bus.refuse((numbers < 0) | (numbers % 1 != 0), "BUS_I must be a whole number.")
        repeated = np.ones(numbers.size, dtype=bool)
        repeated[np.unique(numbers, return_index=True)[1]] = False
        bus.refuse(repeated, "an earlier row has the same bus number.")
        bus.refuse(~np.isin(bus["BUS_TYPE"], [1, 2, 3, 4]), "BUS_TYPE must be 1, 2, 3 or 4.")
        self.names = np.array([f"{number:.0f}" for number in numbers], dtype=object)
        self.live = bus["BUS_TYPE"] != columns.BUS_TYPES["NONE"]

        self.gen_bus = self.buses_in(self.gen, "GEN_BUS")
        self.gen_on = (self.gen["GEN_STATUS"] > 0) & self.live[self.gen_bus]
        self.ends = np.column_stack([self.buses_in(self.branch, c) for c in ("F_BUS", "T_BUS")])
        status = self.branch["BR_STATUS"]
        self.branch.refuse(~np.isin(status, [0, 1]), "BR_STATUS must be 0 or 1.")
        self.closed = (status == 1) & self.live[self.ends].all(axis=1)

    def fail(self, field: Field, cause: str) -> NoReturn:
        """Raise a fault with the line that sets this field."""
        raise FeederError(f"{self.path}, line {field.line}: {cause}")

    def field(self, name: str) -> Field:
        """A field that every case has."""
        if name not in self.fields:
            raise FeederError(f"{self.path} does not set mpc.{name}, so it is no MATPOWER case.")
        return self.fields[name]

    def texts(self, name: str, table: _Table) -> list[str]:
        """An optional cell array with one text for each row of a table."""
        rows = len(table.matrix)
        if (field := self.fields.get(name)) is None:
            return [""] * rows
        if not isinstance(field.value, list) or len(field.value) != rows:
            self.fail(field, f"mpc.{name} must hold {rows} texts, as mpc.{table.name} has rows.")
        return [text.strip() for text in field.value]

    def refuse_other_models(self) -> None:
        """Refuse what has no place in one balanced AC network."""
        for name, field in self.fields.items():
            value = field.value
            if name == "version" and np.ravel(value).tolist() not in (["2"], [2]):
                self.fail(field, "only MATPOWER's case format 2 is read.")
            if name in THREE_PHASE_FIELDS and len(value):
                self.fail(field, f"mpc.{name} is a three-phase model. Use OpenDSS for those.")
            is_dcline = name == "dcline" and isinstance(value, np.ndarray)
            if is_dcline and np.asarray(value)[:, _DCLINE_STATUS - 1 : _DCLINE_STATUS].any():
                self.fail(field, "DC lines are not modelled. Give their ends as loads instead.")

    def buses_in(self, table: _Table, column: str) -> NDArray[np.intp]:
        """The buses whose numbers a column holds."""
        numbers, wanted = self.bus["BUS_I"], table[column]
        table.refuse(~np.isin(wanted, numbers), f"its {column} is not in mpc.bus.")
        order = np.argsort(numbers)
        return order[np.searchsorted(numbers, wanted, sorter=order)]

    def is_pv(self) -> NDArray[np.bool_]:
        """Whether each generator is PV in service, away from the sources."""
        kinds = zip(self.texts("genfuel", self.gen), self.texts("gentype", self.gen), strict=True)
        solar = np.array([fuel.lower() == "solar" or kind.upper() == "PV" for fuel, kind in kinds])
        at_source = self.bus["BUS_TYPE"][self.gen_bus] == columns.BUS_TYPES["REF"]
        return solar & self.gen_on & ~at_source

    def branches(self) -> Branches:
        """Those that are closed."""
        branch, closed = self.branch, self.closed
        impedance = branch["BR_R"] + 1j * branch["BR_X"]
        branch.refuse(closed & (impedance == 0), "it has no impedance. Give it a small BR_X.")
        tap = np.where(branch["TAP"] == 0, 1, branch["TAP"])
        return Branches(
            int(self.live.sum()),
            (np.cumsum(self.live) - 1)[self.ends[closed]],
            impedance[closed],
            branch["BR_B"][closed],
            ratio=(tap * np.exp(1j * np.radians(branch["SHIFT"])))[closed],
        )

    def ratings(self) -> list[Rating]:
        """For both ends of every branch. Open ones count, so that opening one renames no other."""
        mva = self.branch.optional("RATE_A")
        mva = np.where((mva > 0) & (mva < np.inf), mva, np.nan)
        buses = [(first, second) for first, second in self.names[self.ends]]
        return branch_ratings(buses, (1000 * mva).tolist(), (mva < _PLACEHOLDER_MVA).tolist())

    def network(self, *, with_pv: bool) -> Network:
        """The physics, with the PV in service or without it."""
        bus, gen, live = self.bus, self.gen, self.live
        on = self.gen_on if with_pv else self.gen_on & ~self.is_pv()
        row = np.cumsum(live) - 1

        # Without a generator in service, a bus of any type is a plain load bus.
        kind = np.where(np.isin(np.arange(live.size), self.gen_bus[on]), bus["BUS_TYPE"], 0)
        is_source, is_held = kind == columns.BUS_TYPES["REF"], kind == columns.BUS_TYPES["PV"]
        if not is_source.any():
            self.fail(bus.field, "no bus of type 3 has a generator in service, to be the source.")
        holds = on & (is_source | is_held)[self.gen_bus]
        size = bus["VM"].copy()
        size[self.gen_bus[holds]] = gen["VG"][holds]
        gen.refuse(holds & (gen["VG"] <= 0), "VG must be positive.")
        gen.refuse(
            holds & (gen["VG"] != size[self.gen_bus]),
            "another generator at its bus has another VG.",
        )
        v = size * np.exp(1j * np.radians(bus["VA"]))

        generation = np.zeros(live.size, dtype=complex)
        np.add.at(generation, self.gen_bus[on], (gen["PG"] + 1j * gen["QG"])[on])
        generation[is_source] = 0

        shunt = (bus["GS"] + 1j * bus["BS"])[live] / self.base_mva
        return Network(
            admittance=self.branches().admittance(shunt),
            base_kva=1000 * self.base_mva,
            sources={int(row[each]): complex(v[each]) for each in np.flatnonzero(is_source)},
            loads=one_load_a_row((bus["PD"] + 1j * bus["QD"])[live] / self.base_mva),
            generation=generation[live] / self.base_mva,
            held={int(row[each]): float(size[each]) for each in np.flatnonzero(is_held)},
            guess=v[live],
        )
