"""Write one step of a study as a script that plain OpenDSS solves.

Users' text appears only in comments, as JSON strings. Names in commands come from the model.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from powerflow_adapters.backends.opendss.circuit import Circuit, default_frequency
from powerflow_adapters.backends.opendss.controls import Controls
from powerflow_adapters.backends.opendss.export_sites import SiteWriter
from powerflow_adapters.backends.opendss.script import Command, quoted
from powerflow_adapters.backends.opendss.wiring import Wiring
from powerflow_adapters.backends.protocol import FeederError
from powerflow_adapters.backends.snapshot import Snapshot

_RATED_IN_KVA = ("transformer", "autotrans")
_SOLVE = [
    ("Set", "", "ControlMode=Static MaxControlIter=2000 MaxIterations=500 Tolerance=1e-9"),
    ("Solve", "", ""),
]


def script(
    snapshot: Snapshot, path: Path, circuit: Circuit, wiring: Wiring, controls: Controls
) -> bytes:
    """The content of a script that will lie at `path`."""
    sites = SiteWriter(circuit, wiring, snapshot.sites)
    lines = [
        f"! {json.dumps(snapshot.title)}",
        "! Each site is one PVSystem. Change its Irradiance and solve again to try other sun.",
        *(
            f"! site {number} = {quoted(element)} {json.dumps(site.name)}"
            for number, (site, element) in enumerate(
                zip(snapshot.sites, sites.elements, strict=True), start=1
            )
        ),
        "",
        "Clear",
        f"Set DefaultBaseFrequency={default_frequency():g}",
        f"Redirect {quoted(_way_to(circuit.path, path))}",
    ]
    for heading, commands in {
        "The model as the study took it": circuit.adjustments,
        "Loads": _loads(snapshot, circuit),
        "Ratings that the study set": _ratings(snapshot, circuit),
        "Regulators and capacitors, held": controls.commands(snapshot.positions),
        "Sites: %Pmpp holds a cap, and EffCurve what a share lets through": sites.commands(),
        "If the inverters hunt, lower their DeltaQ_Factor and DeltaP_Factor": _SOLVE,
    }.items():
        if section := list(map(_line, commands)):
            if circuit.legacy_file and not "".join(section).isascii():
                raise FeederError(
                    f"{circuit.legacy_file} is in Windows-1252, in which OpenDSS would not know "
                    "the accented names that the export needs. Save it as UTF-8."
                )
            lines += ["", f"! {heading}", *section]
    return "\r\n".join([*lines, ""]).encode()


def _line(command: Command) -> str:
    verb, element, arguments = command
    return " ".join(filter(None, [verb, element and quoted(element), arguments]))


def _way_to(master: Path, path: Path) -> str:
    """Relative if it can be, so that the two can move together."""
    if os.path.realpath(master) == os.path.realpath(path):
        raise FeederError(f"{path} is the feeder's own script. Export to another file.")
    # The system follows links before it climbs out of a folder.
    target, start = os.path.realpath(master.parent), os.path.realpath(path.parent)
    try:
        folder = Path(os.path.relpath(target, start))
    except ValueError:  # They are on different drives.
        return master.as_posix()
    way = (folder / master.name).as_posix()
    return way if way.startswith("../") else f"./{way}"


def _loads(snapshot: Snapshot, circuit: Circuit) -> Iterator[Command]:
    factors = np.ones(len(circuit.loads))
    if snapshot.load_factors is not None:
        factors = np.ravel(snapshot.load_factors)
    counts = Counter(load.name for load in circuit.loads)
    yield "Set", "", f"LoadMult={snapshot.load_scale:.12g}"
    for load, factor in zip(circuit.loads, factors.tolist(), strict=True):
        if factor != 1 or load.rescaled or load.fixed_kvar:
            if counts[load.name] > 1:
                raise _shared_name(circuit, f"Load.{load.name}")
            kva = factor * load.kva
            kvar = kva.imag * (snapshot.load_scale if load.fixed_kvar else 1)
            yield "Edit", f"Load.{load.name}", f"kW={kva.real:.12g} kvar={kvar:.12g}"


def _ratings(snapshot: Snapshot, circuit: Circuit) -> Iterator[Command]:
    names = circuit.dss.Circuit.AllElementNames() if snapshot.ratings else []
    spelling, counts = {name.lower(): name for name in names}, Counter(map(str.lower, names))
    for name, value in snapshot.ratings.items():
        key = name.lower()
        if counts[key] > 1:
            raise _shared_name(circuit, spelling[key])
        if key not in spelling:
            raise FeederError(f"{circuit.path} has no line or transformer {json.dumps(name)}.")
        rating = "NormHkVA" if key.partition(".")[0] in _RATED_IN_KVA else "NormAmps"
        yield "Edit", spelling[key], f"{rating}={value:.12g}"


def _shared_name(circuit: Circuit, name: str) -> FeederError:
    return FeederError(
        f'{circuit.path}: several elements are named "{name}", and a script can reach only one '
        "of them. Give each a name of its own."
    )
