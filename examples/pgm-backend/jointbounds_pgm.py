"""A jointbounds backend for power-grid-model's JSON input files, in symmetric calculation.

power-grid-model offers no admittance matrix, so there are no exact sensitivities here:
jointbounds takes differences of `voltages` and `flows`, in one batch.
"""

from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
from power_grid_model import PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError
from power_grid_model.utils import json_deserialize_from_file
from power_grid_model.validation import validate_input_data

from powerflow_adapters import FeederError, Injections
from powerflow_adapters.backends import Flows, Layout, Rating

LOADS = ("sym_load", "asym_load")
BRANCHES = ("line", "asym_line", "link", "transformer", "generic_branch")
# For each kind of rated branch: its rating, the flows that its loading is taken from, their unit,
# and the factor to that unit.
RATED = {
    "line": ("i_n", ("i_from", "i_to"), "A", 1),
    "asym_line": ("i_n", ("i_from", "i_to"), "A", 1),
    "transformer": ("sn", ("s_from", "s_to"), "kVA", 1e-3),
    "generic_branch": ("sn", ("s_from", "s_to"), "kVA", 1e-3),
}


class PowerGridModelBackend:
    """Buses go by their node's id. The entry point calls this class with the file's path."""

    def __init__(self, source: Path) -> None:
        if not isinstance(source, Path):
            raise FeederError('backend "pgm" reads only JSON input files of power-grid-model.')
        self.name, self._path = source.name, source.resolve()
        # Only arrays are kept, since a PowerGridModel cannot be pickled for worker processes.
        self._data = _read(source)
        self.nodes = [str(node) for node in self._data["node"]["id"]]
        self._places = [
            (kind, row, end)
            for kind, (_, ends, _, _) in RATED.items()
            for row, branch in enumerate(self._data.get(kind, ()))
            if branch["from_status"] or branch["to_status"]
            for end in ends
        ]

        base = self.voltages(Injections((), np.zeros((1, 0)), np.ones(1)))[0]
        if np.isnan(base).any():
            raise FeederError(f"The base case of {self.name} diverges. Are its loads in watts?")
        if dead := [node for node, v_pu in zip(self.nodes, base, strict=True) if v_pu == 0]:
            raise FeederError(f"{self.name} has an island: no source supplies node {dead[0]}.")

    def voltages(self, injections: Injections) -> np.ndarray:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        return self.flows(injections, []).v_pu

    def ratings(self) -> list[Rating]:
        """Optional, with `flows`: both ends of each branch. One without a rating has NaN."""
        ratings = []
        for kind, row, _ in self._places:
            field, _, unit, factor = RATED[kind]
            branch = self._data[kind][row]
            value = float(factor * branch[field]) if branch[field] > 0 else np.nan
            buses = str(branch["from_node"]), str(branch["to_node"])
            ratings.append(Rating(f"{kind} {branch['id']}", value, unit, value > 0, buses))
        return ratings

    def flows(self, injections: Injections, places: np.ndarray) -> Flows:
        """The voltages, and from the same power flows those at these positions in `ratings()`."""
        draws, wanted = len(injections.load_scale), [self._places[place] for place in places]
        data, site_ids = self._with_sites(injections.buses)
        through = np.empty((draws, len(wanted)))
        if not draws:
            return Flows(np.empty((0, len(self.nodes))), through)

        sites = initialize_array("update", "sym_gen", (draws, site_ids.size))
        sites["id"] = site_ids
        sites["p_specified"] = 1000 * injections.power_kva.real
        sites["q_specified"] = 1000 * injections.power_kva.imag
        update = {"sym_gen": sites}
        for kind in (kind for kind in LOADS if kind in data):
            update[kind] = initialize_array("update", kind, (draws, data[kind].size))
            update[kind]["id"] = data[kind]["id"]
            for field in ("p_specified", "q_specified"):
                update[kind][field] = np.multiply.outer(injections.load_scale, data[kind][field])

        model = PowerGridModel(data)
        result = model.calculate_power_flow(
            update_data=update,
            error_tolerance=1e-10,
            output_component_types={"node": ["u_pu"]}
            | {kind: list(RATED[kind][1]) for kind, _, _ in wanted},
            continue_on_batch_error=True,
        )
        v_pu = result["node"]["u_pu"]
        for column, (kind, row, end) in enumerate(wanted):
            through[:, column] = RATED[kind][3] * result[kind][end][:, row]
        # The rows of failed draws hold junk, and a NaN in an update means "leave as it is".
        failed = np.isnan(injections.power_kva.sum(axis=1) + injections.load_scale)
        if model.batch_error is not None:
            failed[model.batch_error.failed_scenarios] = True
        v_pu[failed] = through[failed] = np.nan
        return Flows(v_pu, through)

    def layout(self) -> Layout:
        """Optional: this keeps the source out of the monitored nodes, and draws the feeder."""
        load_kva = defaultdict(complex)
        for load in self._in_service(LOADS, "status"):
            power = np.sum(load["p_specified"] + 1j * load["q_specified"])
            load_kva[str(load["node"])] += complex(power) / 1000
        notes = ["The calculation is symmetric, at 50 Hz, with the taps as in the file."]
        if "three_winding_transformer" in self._data:
            notes.append("The ratings of three-winding transformers are not held.")
        return Layout(
            bus_of_node=self.nodes,
            source_buses=[str(each["node"]) for each in self._in_service(["source"], "status")],
            branches=[
                (str(branch["from_node"]), str(branch["to_node"]))
                for branch in self._in_service(BRANCHES, "from_status", "to_status")
            ],
            load_kva=dict(load_kva),
            engine=f"power-grid-model {version('power-grid-model')}",
            notes=notes,
            files=[str(self._path)],
        )

    def _in_service(self, kinds, *switches):
        rows = (row for kind in kinds for row in self._data.get(kind, ()))
        return [row for row in rows if all(row[switch] for switch in switches)]

    def _with_sites(self, buses):
        """The model's data with an idle constant-power generator at each bus, and their ids."""
        if unknown := [bus for bus in buses if bus not in self.nodes]:
            raise FeederError(f'bus "{unknown[0]}" is not in {self.name}.')
        first_id = 1 + max(table["id"].max(initial=0) for table in self._data.values())
        sites = initialize_array("input", "sym_gen", len(buses))
        sites["id"] = first_id + np.arange(len(buses))
        sites["node"] = [int(bus) for bus in buses]
        sites["status"], sites["type"] = 1, 0
        sites["p_specified"] = sites["q_specified"] = 0
        # Joining the arrays would drop the padding that power-grid-model expects in them.
        existing = self._data.get("sym_gen", sites[:0])
        together = initialize_array("input", "sym_gen", existing.size + sites.size)
        together[: existing.size], together[existing.size :] = existing, sites
        return {**self._data, "sym_gen": together}, sites["id"]


def _read(path: Path) -> dict:
    try:
        data = json_deserialize_from_file(path)
    except (PowerGridError, ValueError) as error:
        raise FeederError(f"{path} is no input file of power-grid-model: {error}") from error
    if "node" not in data or "u_rated" not in data["node"].dtype.names:
        raise FeederError(f'{path} holds no nodes. Give a dataset of type "input".')
    if faults := validate_input_data(data):
        raise FeederError(f"{path}: " + " ".join(map(str, faults)))
    return data
