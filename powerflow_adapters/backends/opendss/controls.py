"""The positions of regulators and switched capacitors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from powerflow_adapters.backends.opendss.circuit import each
from powerflow_adapters.backends.opendss.clock import Clock
from powerflow_adapters.backends.opendss.script import Command
from powerflow_adapters.backends.protocol import FeederError


@dataclass(frozen=True)
class _Regulator:
    """Its position is the engine's TapNum: steps above the middle of the range."""

    transformer: int
    winding: int
    middle_pu: float
    step_pu: float
    steps: int

    def read(self, dss: Any) -> float:
        self._activate(dss)
        return round((dss.Transformers.Tap() - self.middle_pu) / self.step_pu, 9) + 0.0

    def write(self, dss: Any, position: float) -> None:
        self._activate(dss)
        dss.Transformers.Tap(self.middle_pu + position * self.step_pu)

    def commands(self, dss: Any, position: float) -> list[Command]:
        self._activate(dss)
        tap = self.middle_pu + position * self.step_pu
        return [("Edit", dss.CktElement.Name(), f"Wdg={self.winding} Tap={tap:.12g}")]

    def fault(self, position: float) -> str | None:
        half = self.steps / 2
        return None if abs(position) <= half else f"a tap from {-half:g} to {half:g}"

    def _activate(self, dss: Any) -> None:
        dss.Transformers.Idx(self.transformer)
        dss.Transformers.Wdg(self.winding)


@dataclass(frozen=True)
class _Capacitor:
    """Its position is the number of steps in service."""

    index: int
    steps: int

    def read(self, dss: Any) -> float:
        dss.Capacitors.Idx(self.index)
        # A control also opens the terminal, and the states alone can then be stale.
        return 0.0 if dss.CktElement.IsOpen(1, 0) else float(sum(dss.Capacitors.States()))

    def write(self, dss: Any, position: float) -> None:
        dss.Capacitors.Idx(self.index)
        dss.Capacitors.States([int(step < position) for step in range(self.steps)])
        (dss.CktElement.Close if position else dss.CktElement.Open)(1, 0)

    def commands(self, dss: Any, position: float) -> list[Command]:
        dss.Capacitors.Idx(self.index)
        name, states = dss.CktElement.Name(), [int(step < position) for step in range(self.steps)]
        return [("Edit", name, f"States={states}"), ("Close" if position else "Open", name, "1")]

    def fault(self, position: float) -> str | None:
        fits = position == int(position) and 0 <= position <= self.steps
        return None if fits else f"a whole number of steps from 0 to {self.steps}"


class Controls:
    """The devices that a RegControl or CapControl moves.

    Attributes:
        sense_direction: Whether a regulator recalls which way the power last flowed.
    """

    def __init__(self, dss: Any) -> None:
        self._dss, self._clock = dss, Clock(dss)
        self._devices: dict[str, _Regulator | _Capacitor] = {}
        self.sense_direction = False
        regulators, transformers = dss.RegControls, dss.Transformers
        for _ in each(regulators):
            name, winding = f"regcontrol.{regulators.Name()}", regulators.TapWinding()
            self.sense_direction |= regulators.IsReversible()
            self.sense_direction |= dss.Properties.Value("Cogen").lower() in ("yes", "true")
            try:
                transformers.Name(regulators.Transformer())
            except dss.DSSException:
                raise FeederError(
                    f"{name} moves an AutoTrans, which is not supported. Model it as a "
                    "Transformer, or disable the control."
                ) from None
            transformers.Wdg(winding)
            low, high, steps = transformers.MinTap(), transformers.MaxTap(), transformers.NumTaps()
            if steps > 0 and high > low:
                self._devices[name] = _Regulator(
                    transformers.Idx(), winding, (low + high) / 2, (high - low) / steps, steps
                )
        for _ in each(dss.CapControls):
            dss.Capacitors.Name(dss.CapControls.Capacitor())
            states = dss.Capacitors.States()
            opened = {dss.CktElement.IsOpen(1, p + 1) for p in range(dss.CktElement.NumPhases())}
            if list(states) != sorted(states, reverse=True) or len(opened) > 1:
                raise FeederError(
                    f"Capacitor.{dss.Capacitors.Name()} has a CapControl, which switches all "
                    "phases together and steps in order. Start it in such a state, or disable "
                    "the control."
                )
            self._devices[f"capacitor.{dss.Capacitors.Name()}"] = _Capacitor(
                dss.Capacitors.Idx(), dss.Capacitors.NumSteps()
            )

    def read(self) -> dict[str, float]:
        """The positions in the engine."""
        return {name: device.read(self._dss) for name, device in self._devices.items()}

    def write(self, positions: Mapping[str, float]) -> None:
        """Put the engine's devices at these positions."""
        for name, position in positions.items():
            self._devices[name].write(self._dss, position)

    def commands(self, positions: Mapping[str, float]) -> list[Command]:
        """What puts the devices at these positions in a script, and holds them there."""
        self.check(positions)
        commands = [("Disable", f"{kind}.*", "") for kind in ("RegControl", "CapControl")]
        for name, position in {**self.read(), **positions}.items():
            commands += self._devices[name].commands(self._dss, position)
        return commands

    def neutral_taps(self) -> dict[str, float]:
        """Every regulator in the middle of its range."""
        return {n: 0.0 for n, device in self._devices.items() if isinstance(device, _Regulator)}

    def check(self, positions: Mapping[str, float]) -> None:
        """Raise FeederError unless every control exists and can stand there."""
        for name, position in positions.items():
            if name not in self._devices:
                known = ", ".join(self._devices) or "none"
                raise FeederError(f'There is no control "{name}". The feeder has: {known}.')
            fault = self._devices[name].fault(position) if math.isfinite(position) else "a number"
            if fault:
                raise FeederError(f"{name} cannot stand at {position}. Give {fault}.")

    def set_clock(self, time: datetime | None) -> None:
        """Tell the controls that follow the clock the local time, if it is known."""
        self._clock.set(time)

    def forget(self) -> None:
        """Drop pending actions and timers. This moves capacitors, so write positions after it."""
        self._dss.CtrlQueue.ClearQueue()
        for controls in (self._dss.RegControls, self._dss.CapControls):
            for _ in each(controls):
                controls.Reset()

    def act(self) -> bool:
        """Let the controls see the present voltages and make their next move; False at rest."""
        self._dss.Solution.SampleControlDevices()
        if not self._dss.CtrlQueue.QueueSize():
            return False
        self._dss.Solution.DoControlActions()
        return True
