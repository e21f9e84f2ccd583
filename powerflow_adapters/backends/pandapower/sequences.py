"""The three sequence networks of `runpp_3ph` as one network with a row for each phase.

The numpy backend knows only power into single rows and sources of a given voltage. Two things
here are neither, and get further rows, tied so stiffly that the error is about a millionth.

Power between two phases goes to a row whose voltage is their difference.

An external grid holds only the positive sequence v₁ of its bus. It gets a source row e, and a row
z = e + gain·(v₁ − e) that drives a positive-sequence current in proportion to z − e. One huge
admittance would do the same, but its rounding would swamp the zero sequence of an isolated neutral.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced import CURRENT, Meters, Network
from powerflow_adapters.backends.balanced.network import Complex
from powerflow_adapters.backends.pandapower import phases, tables
from powerflow_adapters.backends.pandapower.engine import Net
from powerflow_adapters.backends.pandapower.places import Place, branch_meters

# The voltage that nominal power between two phases loses on the way to its row, in pu.
_DROP = 1e-6
_GAIN = 1e5
# The admittance behind z, as a multiple of those beside it.
_DRIVE = 100
_TURN = np.exp(2j * np.pi / 3)
_TO_PHASES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
_TO_SEQUENCES = _TO_PHASES.conj().T / 3

# A bus's row among those of a sequence, whether the element is in delta, and its MVA by phase.
_Element = tuple[int, bool, Complex]


class Sequences:
    """Phase k of the bus with pandapower's row r is row 3·r + k. The further rows follow.

    Args:
        model: The net, with the results of `runpp`.
        solved: A copy of it, with those of `runpp_3ph`.
    """

    def __init__(self, model: Net, solved: Net) -> None:
        from pandapower.pypower.makeYbus import makeYbus

        self._model, self._solved = model, solved
        self.row_of_bus = solved._pd2ppc_lookups["bus"]
        self._cases = [solved[f"_ppc{sequence}"] for sequence in range(3)]
        self._buses = len(self._cases[1]["internal"]["bus"])
        self._base_mva = float(self._cases[1]["baseMVA"])
        self._matrices = [
            makeYbus(
                self._base_mva,
                case["bus"][: self._buses],
                case["branch"][case["internal"]["branch_is"]],
            )
            for case in self._cases
        ]

    def network(self) -> Network:
        """The network. As in `runpp_3ph`, its base power is that of one phase."""
        first = 3 * self._buses
        loads = [self._drawn(table) for table in tables.LOAD_TABLES]
        others = [self._drawn(table) for table in ("sgen", "asymmetric_sgen", "storage", "ward")]
        elements = [element for table in (*loads, *others) for element in table]
        sources = self._cases[1]["internal"]["ref"].tolist()
        pairs: dict[tuple[int, int], int] = {}
        rows, columns, powers = [], [], []
        for column, (bus, in_delta, mva) in enumerate(elements):
            for phase in np.flatnonzero(mva).tolist():
                further = first + 2 * len(sources) + len(pairs)
                rows.append(
                    pairs.setdefault((bus, phase), further) if in_delta else 3 * bus + phase
                )
                columns.append(column)
                powers.append(mva[phase] / self._base_mva)
        size = first + 2 * len(sources) + len(pairs)
        drawn = sparse.csr_array((powers, (rows, columns)), (size, len(elements)), dtype=complex)

        between = sparse.lil_array((len(pairs), size))
        for pair, ((bus, phase), row) in enumerate(pairs.items()):
            ends = [3 * bus + phase, 3 * bus + (phase + 1) % 3, row]
            between[pair, ends] = 1 / np.sqrt(3), -1 / np.sqrt(3), -1
        between = between.tocsr()
        stiffness = abs(drawn).sum(axis=1)[size - len(pairs) :] / (1j * _DROP)
        admittance = self._admittance(sources, size)
        admittance += between.T @ between.multiply(stiffness[:, None])

        v = np.column_stack([self._voltages(case) for case in self._cases])
        guess = np.concatenate(
            [(v @ _TO_PHASES.T).ravel(), v[2 * sources, 1], np.zeros(len(pairs))]
        )
        guess[size - len(pairs) :] = between @ guess
        count = sum(map(len, loads))
        return Network(
            admittance=sparse.csr_array(admittance),
            base_kva=1000 * self._base_mva,
            sources={first + k: complex(v[bus, 1]) for k, bus in enumerate(sources)},
            loads=drawn[:, :count],
            generation=-drawn[:, count:].sum(axis=1),
            guess=guess.astype(complex),
        )

    def meters(self, places: Sequence[Place], rows: int) -> Meters:
        """For places that come in threes, one for each phase, in a network of this many rows."""
        each = [
            branch_meters(self._solved, case, at_from, at_to, places[::3])
            for case, (_, at_from, at_to) in zip(self._cases, self._matrices, strict=True)
        ]
        voltage_rows = np.repeat(each[1].voltage_rows, 3)
        is_power = voltage_rows != CURRENT
        # The base current is that of the base power in one phase.
        currents = _in_phases([meters.currents for meters in each])
        currents = sparse.csr_array(currents.multiply(np.where(is_power, 1, 3)[:, None]))
        currents.resize((len(places), rows))
        own_rows = 3 * voltage_rows + np.arange(len(places)) % 3
        return Meters(currents, np.where(is_power, own_rows, CURRENT))

    def _voltages(self, case: Any) -> Complex:
        from pandapower.pypower.idx_bus import VA, VM

        bus = case["bus"][: self._buses]
        return np.asarray(bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])))

    def _drawn(self, table: str) -> list[_Element]:
        rows = tables.supplied(self._model, table)
        if table in phases.POWER_TABLES:
            sign = -1 if table.endswith("sgen") else 1
            mva = sign * tables.numbers(rows, "scaling")[:, None] * phases.phase_mva(rows)
            in_delta = phases.is_delta(rows)
        else:
            ward = table == "ward"
            power = rows[["ps_mw", "qs_mvar"]] if ward else self._model[f"res_{table}"]
            power = power.rename(columns={"ps_mw": "p_mw", "qs_mvar": "q_mvar"})
            mva, in_delta = phases.phase_mva(power.loc[rows.index]), np.zeros(len(rows), bool)
        buses = self.row_of_bus[rows.bus.to_numpy(dtype=int)].tolist()
        return list(zip(buses, in_delta.tolist(), mva, strict=True))

    def _admittance(self, sources: Sequence[int], size: int) -> Any:
        zero, positive, negative = (sparse.csr_array(each[0]) for each in self._matrices)
        held, first = sparse.lil_array(positive), 3 * self._buses
        ties = sparse.lil_array((size, size), dtype=complex)
        for e, bus in enumerate(sources, first):
            z, own, phase_rows = (
                e + len(sources),
                positive[[bus]].toarray()[0],
                3 * bus + np.arange(3),
            )
            drive = _DRIVE * min(abs(own[bus]), abs(negative[bus, bus] - own[bus]))
            held[[bus]] = 0
            ties[phase_rows, z] = drive * _TO_PHASES[:, 1:2]
            ties[phase_rows, e] = -drive * _TO_PHASES[:, 1:2]
            ties[z, phase_rows] = -drive * _GAIN * _TO_SEQUENCES[1]
            ties[z, [z, e]] = drive, drive * (_GAIN - 1)
            # The source's own row gives the positive-sequence current that it supplies in all.
            ties[[e], :first] = 3 * np.kron(own, _TO_SEQUENCES[1])
            ties[e, [z, e]] = -3 * drive, 3 * drive
        admittance = _in_phases([zero, held, negative])
        admittance.resize((size, size))
        return admittance + ties


def _in_phases(by_sequence: Sequence[Any]) -> Any:
    """One matrix that maps phases to phases as these three map each sequence to itself."""
    zero, positive, negative = (
        sparse.kron(matrix, np.outer(_TO_PHASES[:, k], _TO_SEQUENCES[k]), format="csr")
        for k, matrix in enumerate(by_sequence)
    )
    return sparse.csr_array(zero + positive + negative)
