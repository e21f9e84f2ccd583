"""What the engine's regulators and capacitor controls sense, as meters, and their settings."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.control_rules import Array, ControlRules
from powerflow_adapters.backends.opendss.circuit import each
from powerflow_adapters.backends.opendss.meters import Meters

Row = NDArray[np.complex128]
_CURRENT, _VOLTAGE, _KVAR = 0, 1, 2
# A load's own step is about this share of what a capacitor switches at.
_SWITCHING_PU = 0.02


class OtherRules(Exception):
    """A control has a setting that `ControlRules` cannot express."""


class Sensors:
    """Read from the engine with the controls where they stand.

    Raises:
        OtherRules: For reversible regulators, remote buses, voltage limits, several steps of a
            capacitor, and capacitors that follow the clock or the power factor.
    """

    def __init__(self, dss: Any) -> None:
        self._dss, self._size = dss, dss.Circuit.NumNodes() + 1
        self._rows: list[tuple[NDArray[np.intp], Row]] = []
        # Each sensor is offset + sum(weight * reading ** power), over some of the meters.
        self._terms: list[tuple[float, int, dict[int, float]]] = []
        regulators = [self._regulator() for _ in each(dss.RegControls)]
        capacitors = [self._capacitor() for _ in each(dss.CapControls)]
        for _ in each(dss.CapControls):
            self._terms.append((0.0, 1, {self._capacitor_volts(): 1.0}))
        half_band, most_steps, end, ratio, delay, pu = np.reshape(regulators, (-1, 6)).T
        close, open_, low, high, own_pu, volts, *delays = np.reshape(capacitors, (-1, 9)).T
        self.rules = ControlRules(
            half_band,
            most_steps,
            end,
            ratio,
            close,
            open_,
            np.array([low, high]),
            np.array([np.append(delay, own) for own in delays]),
            np.concatenate([pu, own_pu, volts]),
        )
        columns, values = (np.concatenate(part) for part in zip(*self._rows, strict=True))
        rows = np.repeat(np.arange(len(self._rows)), [len(own) for own, _ in self._rows])
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self._rows), self._size))
        self.meters = Meters(matrix, np.full(len(self._rows), 1e3))
        self._offsets = np.array([offset for offset, _, _ in self._terms])
        self._weights = np.zeros((2, len(self._rows), len(self._terms)))
        for sensor, (_, power, weights) in enumerate(self._terms):
            self._weights[power - 1, list(weights), sensor] = list(weights.values())

    def of(self, readings: Array) -> Array:
        """The sensors, from the readings of `meters`."""
        return self._offsets + readings @ self._weights[0] + readings**2 @ self._weights[1]

    def _regulator(self) -> tuple[float, ...]:
        dss, own = self._dss, self._dss.RegControls
        text = {key: dss.Properties.Value(key).lower() for key in ("PTPhase", "LDC_Z", "Cogen")}
        unusual = own.IsReversible() or own.MonitoredBus() or own.VoltageLimit()
        unusual = unusual or own.IsInverseTime() or own.TapWinding() != own.Winding()
        if unusual or float(text["LDC_Z"]) or text["Cogen"] in ("yes", "true"):
            raise OtherRules
        transformer = dss.Transformers
        transformer.Name(own.Transformer())
        transformer.Wdg(own.Winding())
        phases, steps = dss.CktElement.NumPhases(), transformer.NumTaps()
        span = transformer.MaxTap() - transformer.MinTap()
        middle = transformer.MinTap() + span / 2
        if (phases > 1 and transformer.IsDelta()) or not (steps > 0 and span > 0):
            raise OtherRules
        base = 1e3 * transformer.kV() / (math.sqrt(3) if phases > 1 else 1) / own.PTRatio()
        nodes, volts, amps = self._terminal(own.Winding())
        phase, tap = _phase(text["PTPhase"]), base * span / steps
        drop = complex(own.ForwardR(), own.ForwardX()) / own.CTPrimary() * amps[phase]
        meter = self._meter(nodes, (volts[phase] - volts[phases]) / own.PTRatio() + drop)
        self._terms.append((-own.ForwardVreg() / tap, 1, {meter: 1 / tap}))
        half_band, ratio = own.ForwardBand() / 2 / tap, span / steps / middle
        return half_band, own.MaxTapChange(), steps / 2, ratio, own.Delay(), base / tap

    def _capacitor(self) -> tuple[float, ...]:
        dss, own = self._dss, self._dss.CapControls
        mode, phase = int(own.Mode()), dss.Properties.Value("CTPhase")
        dead_time = float(dss.Properties.Value("DeadTime"))
        if mode not in (_CURRENT, _VOLTAGE, _KVAR) or dss.Properties.Value("VBus"):
            raise OtherRules
        dss.Capacitors.Name(own.Capacitor())
        if dss.Capacitors.NumSteps() != 1 or dss.Capacitors.IsDelta():
            raise OtherRules
        nodes, volts, amps = self._monitored()
        on, off, sign = own.ONSetting(), own.OFFSetting(), -1 if mode == _VOLTAGE else 1
        pu = abs(on - off) / _SWITCHING_PU
        if mode == _VOLTAGE:
            self._terms.append((0.0, 1, {self._capacitor_volts(): -1.0}))
            pu = on
        elif mode == _CURRENT:
            self._terms.append(
                (0.0, 1, {self._meter(nodes, amps[_phase(phase)]): 1 / own.CTRatio()})
            )
        else:
            # Im(v·conj(i)) is (|v + j·a·i|² − |v − j·a·i|²) / 4a, for any a: here about v over i.
            ohms, weights = own.PTRatio() ** 2 * 120**2 / (1e4 * max(abs(on), abs(off), 1)), {}
            for v, i in zip(volts, amps, strict=True):
                for side in (1, -1):
                    row = (v + side * 1j * ohms * i) / own.PTRatio()
                    weights[self._meter(nodes, row)] = side * own.PTRatio() ** 2 / (4e3 * ohms)
            self._terms.append((0.0, 2, weights))
        overrides = own.UseVoltOverride() and mode != _VOLTAGE
        low, high = (own.Vmin(), own.Vmax()) if overrides else (-np.inf, np.inf)
        delays = own.Delay(), own.DelayOff(), own.Delay() + dead_time
        return sign * on, sign * off, low, high, pu, own.Vmax(), *delays

    def _capacitor_volts(self) -> int:
        own = self._dss.CapControls
        own.Name(own.Name())
        phase = _phase(self._dss.Properties.Value("PTPhase"))
        nodes, volts, _ = self._monitored()
        return self._meter(nodes, volts[phase] / own.PTRatio())

    def _monitored(self) -> tuple[NDArray[np.intp], Row, Row]:
        own = self._dss.CapControls
        self._dss.Circuit.SetActiveElement(own.MonitoredObj())
        if not own.MonitoredObj().lower().startswith(("line.", "transformer.", "reactor.")):
            raise OtherRules
        return self._terminal(own.MonitoredTerm())

    def _terminal(self, number: int) -> tuple[NDArray[np.intp], Row, Row]:
        """The active element's conductors, and rows for the terminal's voltages and currents."""
        element = self._dss.CktElement
        nodes, count = np.array(element.NodeRef(), dtype=np.intp), element.NumConductors()
        admittance = np.array(element.YPrim()).view(complex).reshape(len(nodes), -1, order="F")
        own = slice((number - 1) * count, number * count)
        return nodes, np.eye(len(nodes), dtype=complex)[own], admittance[own]

    def _meter(self, nodes: NDArray[np.intp], row: Row) -> int:
        self._rows.append((nodes, row))
        return len(self._rows) - 1


def _phase(text: str) -> int:
    if not text.isdecimal():
        raise OtherRules
    return int(text) - 1
