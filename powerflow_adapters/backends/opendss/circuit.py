"""Load a script into an engine of its own, and make the circuit fit for snapshot studies."""

import json
import os
import re
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from powerflow_adapters.backends.opendss.nominal_loads import FreedLoads
from powerflow_adapters.backends.opendss.refusals import refusals
from powerflow_adapters.backends.opendss.script import Command, Script, engine_says
from powerflow_adapters.backends.protocol import FeederError

_INVERTER_CLASSES = ("InvControl", "ExpControl")
_HELD_CLASSES = ("StorageController", "GenDispatcher", "ESPVLControl", "Relay", "Recloser", "Fuse")
_SNAPSHOT, _STATIC, _CONTROLS_OFF, _ADMITTANCE, _POWER_FLOW = 0, 0, -1, 2, 1
# The bindings never free an engine, so emptied ones are used again.
_IDLE_ENGINES: list[Any] = []
_SWITCHES = threading.Lock()


class Circuit:
    """A circuit in snapshot mode, in which one factor scales every load's P and Q.

    Attributes:
        dss: The engine.
        files: Every file that the script read.
        legacy_file: As in `Script`.
        notes: What the user should know of how the model was read.
        plants: The PVSystems and Generators that the script leaves in service with some kW.
        with_generators: False if those are switched off.
        inverter_controls: The InvControls and ExpControls that the script leaves enabled.
        loads: Those in service, in the engine's order.
        adjustments: What was done after the script, other than to the sizes of loads, to plants
            and to inverter controls.
        controls_act: False if the script switches the controls off.
        controls_hunted: Whether a Solve in the script gave up before they came to rest.
    """

    def __init__(self, path: Path, *, with_generators: bool = True) -> None:
        self.path = path
        self.dss = _new_engine()
        weakref.finalize(self, _retire, self.dss).atexit = False
        self.with_generators = with_generators
        self.load()

    def load(self) -> None:
        """Run the script afresh, which is the only way to clear all that the controls recall."""
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
            _contained(self.dss),
        ):
            try:
                self._load(Path(scratch))
            except self.dss.DSSException as error:
                raise FeederError(f"{self.path}: {engine_says(error)}") from None

    def _load(self, scratch: Path) -> None:
        dss = self.dss
        dss.Basic.ClearAll()
        dss.Text.Command(f"set DefaultBaseFrequency={default_frequency()!r}")
        self.adjustments: list[Command] = []
        script = Script(dss, self.path, scratch)
        self.files, self.notes = tuple(map(str, script.files)), script.notes
        self.controls_hunted, self.legacy_file = script.controls_hunted, script.legacy_file
        if self.controls_hunted:
            self.notes.append("The script's own Solve gave up before the controls came to rest.")
        if not dss.Basic.NumCircuits():
            raise FeederError(
                f"{self.path} defines no circuit. Give the master script, the one with "
                '"New Circuit".'
            )
        self._disable_opened_elements()
        self.plants = [
            name
            for kind, rating in (("PVSystem", "Pmpp"), ("Generator", "kW"))
            for name in self.enabled(kind)
            if float(dss.Properties.Value(rating)) > 0
        ]
        if not self.with_generators:
            self._enable(self.plants, on=False)
        self._enter_snapshot_mode()
        for cause in refusals(dss, self.enabled, script):
            raise FeederError(f"{self.path}: {cause}")
        self._hold_other_controls()
        self._operate_switches()
        self._free_loads()
        self._finish_voltage_bases(script)
        self._load_scale = 1.0

    def enabled(self, kind: str) -> Iterator[str]:
        """Activate each enabled element of a class in turn, and give its full name."""
        dss = self.dss
        dss.Circuit.SetActiveClass(kind)
        names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
        if len(set(names)) < len(names):
            name, count = Counter(names).most_common(1)[0]
            raise FeederError(
                f'{self.path}: {count} elements are named "{kind}.{name}", and commands reach '
                "only one of them. Give each a name of its own."
            )
        for name in names:
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if dss.CktElement.Enabled():
                yield f"{kind}.{name}"

    def scale_loads(self, scale: float) -> None:
        """Multiply every load's P and Q, as the script leaves them, by `scale`."""
        if scale == self._load_scale:
            return
        self._load_scale = scale
        self.dss.Solution.LoadMult(scale)
        for index, kvar in self._fixed_kvar.items():
            self.dss.Loads.Idx(index)
            self.dss.Loads.kvar(scale * kvar)

    def _disable_opened_elements(self) -> None:
        """The engine keeps an opened load's current from one Solve to the next."""
        dss, element, opened = self.dss, self.dss.CktElement, []
        for elements in (dss.Loads, dss.Generators, dss.PVsystems, dss.Storages):
            for _ in each(elements):
                if not element.IsOpen(1, 0):
                    continue
                if not all(element.IsOpen(1, phase + 1) for phase in range(element.NumPhases())):
                    raise FeederError(
                        f"{self.path}: {element.Name()} has some of its conductors open, which "
                        "is not supported. Connect it to the other phases only."
                    )
                opened.append(element.Name())
        self._enable(opened, on=False)
        self.adjustments += [("Disable", name, "") for name in opened]

    def _enter_snapshot_mode(self) -> None:
        solution = self.dss.Solution
        self.dss.Text.Command("set DemandInterval=no TraceControl=no")
        if solution.Mode() != _SNAPSHOT or solution.LoadModel() == _ADMITTANCE:
            self.notes.append(
                f"The script ends in {solution.ModeID()} mode"
                + (" with loads as admittances" if solution.LoadModel() == _ADMITTANCE else "")
                + ". It is solved as a snapshot power flow."
            )
            solution.Mode(_SNAPSHOT)
            solution.LoadModel(_POWER_FLOW)
            self.adjustments.append(("Set", "", "Mode=Snapshot LoadModel=PowerFlow"))
        self.controls_act = solution.ControlMode() != _CONTROLS_OFF
        if not self.controls_act:
            self.notes.append(
                "The script sets ControlMode=Off, so regulators and capacitors never move."
            )
        solution.ControlMode(_STATIC)

    def _hold_other_controls(self) -> None:
        self.inverter_controls = [name for kind in _INVERTER_CLASSES for name in self.enabled(kind)]
        self._enable(self.inverter_controls, on=False)
        for kind in _HELD_CLASSES:
            names = list(self.enabled(kind))
            self._enable(names, on=False)
            if count := len(names):
                self.adjustments.append(("Disable", f"{kind}.*", ""))
                self.notes.append(
                    f"{kind} does not act ({count} in the model): what it controls stays as the "
                    "script leaves it."
                )

    def _operate_switches(self) -> None:
        """A SwtControl's order takes effect only in a Solve, which a script need not hold."""
        dss, switches = self.dss, list(self.enabled("SwtControl"))
        before = self._switched_terminals(switches)
        if switches and self.controls_act:
            others = [*self.enabled("RegControl"), *self.enabled("CapControl")]
            self._enable(others, on=False)
            dss.Solution.SampleControlDevices()
            for _ in range(dss.CtrlQueue.QueueSize()):
                dss.Solution.DoControlActions()
            self._enable(others, on=True)
        self._enable(switches, on=False)
        if switches:
            self.adjustments.append(("Disable", "SwtControl.*", ""))
        for (element, terminal), is_open in self._switched_terminals(switches).items():
            if is_open != before[element, terminal]:
                self.adjustments.append(("Open" if is_open else "Close", element, terminal))

    def _switched_terminals(self, switches: list[str]) -> dict[tuple[str, str], bool]:
        dss, is_open = self.dss, {}
        for name in switches:
            dss.Circuit.SetActiveElement(name)
            element, terminal = map(dss.Properties.Value, ("SwitchedObj", "SwitchedTerm"))
            dss.Circuit.SetActiveElement(element)
            is_open[element, terminal] = dss.CktElement.IsOpen(int(terminal), 0)
        return is_open

    def _enable(self, names: list[str], *, on: bool) -> None:
        for name in names:
            self.dss.Circuit.SetActiveElement(name)
            self.dss.CktElement.Enabled(on)

    def _finish_voltage_bases(self, script: Script) -> None:
        """The engine's own "Save Circuit" lists the bases, but does not assign them."""
        if script.lists_voltage_bases and not script.assigns_voltage_bases:
            self.dss.Text.Command("CalcVoltageBases")
            self.adjustments.append(("CalcVoltageBases", "", ""))
            self.notes.append("The script lists voltage bases, so CalcVoltageBases was added.")

    def _free_loads(self) -> None:
        freed = FreedLoads(self.dss)
        self.loads, self._fixed_kvar = freed.loads, freed.fixed_kvar
        self.notes += freed.notes
        self.adjustments += freed.commands


def each(elements: Any) -> Iterator[None]:
    """Activate each enabled element of an interface, such as `dss.Loads`, in turn."""
    more = elements.First()
    while more:
        yield
        more = elements.Next()


def stated(dss: Any) -> set[str]:
    """The properties that the script gave the active element, in lower case and with "pct" for %.

    Of two that exclude each other, such as pf and kvar, it holds the one in force.
    """
    return {key.lower() for key in json.loads(dss.Element.ToJSON())}


def items(array: str) -> list[str]:
    """The entries of a property such as "[a, b]"."""
    return [item.strip('"') for item in re.findall(r'"[^"]*"|[^\s,]+', array.strip("[]"))]


def default_frequency() -> float:
    """What a new engine starts with. Ours are used again, so they have to be told."""
    text = os.environ.get("DSS_BASE_FREQUENCY", "").strip() or "60"
    if not re.fullmatch(r"[1-9]\d*(\.\d*)?", text):
        raise FeederError(f'DSS_BASE_FREQUENCY is "{text}" in the environment. Set it to 50 or 60.')
    return float(text)


def bus_name(terminal: str) -> str:
    """The bus of a terminal such as "Bus7.1.2"."""
    return terminal.partition(".")[0].lower()


def phase_pairs(dss: Any) -> list[tuple[int, int]]:
    """The conductors across which each phase of the active load or generator lies."""
    conductors, phases = dss.CktElement.NodeRef(), dss.CktElement.NumPhases()
    if is_delta(dss):
        return [(conductors[i], conductors[(i + 1) % len(conductors)]) for i in range(phases)]
    return [(conductor, conductors[-1]) for conductor in conductors[:phases]]


def is_delta(dss: Any) -> bool:
    """Whether the active load or generator is connected line to line."""
    return dss.Properties.Value("Conn").lower() in ("delta", "ll")


@contextmanager
def _contained(dss: Any) -> Iterator[None]:
    """Keep the engine from changing directory or opening an editor.

    Both switches hold for the whole process, so they are put back for other users of OpenDSS,
    and only one thread at a time may be here.
    """
    with _SWITCHES:
        change_dir, editor = dss.Basic.AllowChangeDir(), dss.Basic.AllowEditor()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        try:
            yield
        finally:
            dss.Basic.AllowChangeDir(change_dir)
            dss.Basic.AllowEditor(editor)


def _retire(dss: Any) -> None:
    dss.Basic.ClearAll()
    _IDLE_ENGINES.append(dss)


def _new_engine() -> Any:
    try:
        import opendssdirect
    except ImportError:
        raise FeederError(
            'Reading .dss files needs OpenDSS. Install it with: pip install ".[opendss]"'
        ) from None
    with _contained(opendssdirect):
        return _IDLE_ENGINES.pop() if _IDLE_ENGINES else opendssdirect.NewContext()
