"""A jointbounds backend for power-grid-model's JSON input files, in symmetric calculation.

power-grid-model offers no admittance matrix, so there are no exact sensitivities here:
jointbounds takes differences of `voltages`, in one batch.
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
from powerflow_adapters.backends import Layout

LOADS = ("sym_load", "asym_load")
BRANCHES = ("line", "asym_line", "link", "transformer", "generic_branch")


class PowerGridModelBackend:
    """Buses go by their node's id. The entry point calls this class with the file's path."""

    def __init__(self, source: Path) -> None:
        if not isinstance(source, Path):
            raise FeederError('backend "pgm" reads only JSON input files of power-grid-model.')
        self.name, self._path = source.name, source.resolve()
        # Only arrays are kept, since a PowerGridModel cannot be pickled for worker processes.
        self._data = _read(source)
        self.nodes = [str(node) for node in self._data["node"]["id"]]

        base = self.voltages(Injections((), np.zeros((1, 0)), np.ones(1)))[0]
        if np.isnan(base).any():
            raise FeederError(f"The base case of {self.name} diverges. Are its loads in watts?")
        if dead := [node for node, v_pu in zip(self.nodes, base, strict=True) if v_pu == 0]:
            raise FeederError(f"{self.name} has an island: no source supplies node {dead[0]}.")

    def voltages(self, injections: Injections) -> np.ndarray:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""
        draws = len(injections.load_scale)
        data, site_ids = self._with_sites(injections.buses)
        if not draws:
            return np.empty((0, len(self.nodes)))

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
            output_component_types={"node": ["u_pu"]},
            continue_on_batch_error=True,
        )
        v_pu = result["node"]["u_pu"]
        # The rows of failed draws hold junk, and a NaN in an update means "leave as it is".
        if model.batch_error is not None:
            v_pu[model.batch_error.failed_scenarios] = np.nan
        v_pu[np.isnan(injections.power_kva.sum(axis=1) + injections.load_scale)] = np.nan
        return v_pu

    def layout(self) -> Layout:
        """Optional: this keeps the source out of the monitored nodes, and draws the feeder."""
        load_kva = defaultdict(complex)
        for load in self._in_service(LOADS, "status"):
            power = np.sum(load["p_specified"] + 1j * load["q_specified"])
            load_kva[str(load["node"])] += complex(power) / 1000
        return Layout(
            bus_of_node=self.nodes,
            source_buses=[str(each["node"]) for each in self._in_service(["source"], "status")],
            branches=[
                (str(branch["from_node"]), str(branch["to_node"]))
                for branch in self._in_service(BRANCHES, "from_status", "to_status")
            ],
            load_kva=dict(load_kva),
            engine=f"power-grid-model {version('power-grid-model')}",
            notes=["The calculation is symmetric, at 50 Hz, with the taps as in the file."],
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
