"""Whether the model set an element's rating, or left the engine's default.

A value other than the default was set. For the default value itself, the engine's record of the
order in which properties were set tells, and `like=` copies that record.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.opendss.circuit import Circuit, each

_DEFAULT_AMPS = 400.0
_DEFAULT_WINDING_KVA = 1000.0
_DEFAULT_NORMAL_KVA = 1100.0


class StatedRatings:
    """Answers for the engine's active element."""

    def __init__(self, circuit: Circuit) -> None:
        self._dss = dss = circuit.dss
        self._positions: dict[str, dict[str, int]] = {}
        # Only line codes that hold the default value leave any doubt.
        self._line_codes: dict[str, tuple[bool, NDArray[np.float64]]] = {}
        for _ in each(dss.LineCodes):
            if dss.LineCodes.NormAmps() == _DEFAULT_AMPS:
                name, shape = (
                    dss.LineCodes.Name(),
                    _shape(dss.LineCodes.Rmatrix(), dss.LineCodes.Xmatrix()),
                )
                self._line_codes[name.lower()] = (self._when("linecode", "normamps") > 0, shape)
        self._transformer_codes: dict[str, bool] = {}
        dss.Circuit.SetActiveClass("XfmrCode")
        for _ in each(dss.ActiveClass):
            self._transformer_codes[dss.ActiveClass.Name().lower()] = self._sets_kva("xfmrcode")

    def holds_for(self, kind: str, value: float) -> bool:
        """Whether the active element's rating, which has this positive value, was set."""
        if kind == "line":
            return value != _DEFAULT_AMPS or self._of_line()
        if kind in ("transformer", "autotrans"):
            return not np.isclose(value, _DEFAULT_NORMAL_KVA) or self._of_transformer(kind)
        return self._when(kind, "normamps") > 0

    def _of_line(self) -> bool:
        amps, copied = self._when("line", "normamps"), self._when("line", "ratings")
        # A code, a geometry or wires set these two in a row. Wires have no default.
        if not copied or amps != copied + 1:
            return amps > 0
        if self._when("line", "geometry") or self._when("line", "spacing"):
            return True
        if code := self._line_codes.get(self._dss.Properties.Value("LineCode").lower()):
            return code[0]
        # After like=, switch= or a new impedance, the line no longer knows its code's name.
        lines = self._dss.Lines
        lines.Name(self._dss.CktElement.Name().partition(".")[2])
        own, codes = _shape(lines.RMatrix(), lines.XMatrix()), self._line_codes.values()
        alike = [c for c in codes if c[1].shape == own.shape and np.allclose(c[1], own)]
        return not codes or any(stated for stated, _ in alike or codes)

    def _of_transformer(self, kind: str) -> bool:
        if kind == "transformer":
            coded = self._when(kind, "xfmrcode")
            if coded > max(self._when(kind, name) for name in ("kva", "kvas", "normhkva")):
                code = self._dss.Properties.Value("XfmrCode").lower()
                return self._transformer_codes.get(code, True)
        return self._sets_kva(kind)

    def _sets_kva(self, kind: str) -> bool:
        if self._when(kind, "normhkva"):
            return True
        # The second winding's kVA alone resizes both windings, but leaves the rating.
        first = self._dss.Properties.Value("kVAs").strip("[] ").replace(",", " ").split()[0]
        given = self._when(kind, "kva") or self._when(kind, "kvas")
        return given > 0 and float(first) == _DEFAULT_WINDING_KVA

    def _when(self, kind: str, name: str) -> int:
        """The turn at which this property of the active object was last set; 0 if never."""
        dss = self._dss
        if kind not in self._positions:
            names = dss.Element.AllPropertyNames()
            self._positions[kind] = {name.lower(): i for i, name in enumerate(names, start=1)}
        turns = dss.dss_lib.Obj_GetPropSeqPtr(dss.dss_lib.DSSElement_Get_Pointer())
        return int(turns[self._positions[kind][name]])


def _shape(resistance: Any, reactance: Any) -> NDArray[np.float64]:
    """An impedance matrix, free of its unit of length."""
    values = np.concatenate([resistance, reactance])
    return values / (np.abs(values).max() or 1.0)
