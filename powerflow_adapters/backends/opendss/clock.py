"""Capacitor controls that follow the clock."""

from datetime import datetime
from typing import Any

from powerflow_adapters.backends.opendss.circuit import each
from powerflow_adapters.backends.opendss.shapes import hours_of_year

# Windows, as the hours to switch on and off, that hold any time of day, or none.
_ALWAYS, _NEVER = (-1.0, 25.0), (25.0, 26.0)


class Clock:
    """Tells them the time, or leaves them the script's own."""

    def __init__(self, dss: Any) -> None:
        self._dss, self._own_hour = dss, dss.Solution.DblHour()
        self._windows: dict[int, tuple[float, float]] = {}
        self._follow_shapes = False
        controls = dss.CapControls
        for _ in each(controls):
            kind = dss.Properties.Value("Type").lower()
            self._follow_shapes |= kind == "follow"
            if kind == "time":
                self._windows[controls.Idx()] = (controls.ONSetting(), controls.OFFSetting())

    def set(self, time: datetime | None) -> None:
        """Set the local time."""
        controls = self._dss.CapControls
        hour = self._own_hour if time is None else float(hours_of_year([time])[0])
        if self._follow_shapes:
            self._dss.Solution.DblHour(hour)
        for index, (on, off) in self._windows.items():
            if time is not None:
                # The engine's own test misses an overnight window that it enters after midnight.
                now = round(hour % 24, 9)
                inside = on <= now < off if on < off else not off <= now < on
                on, off = _ALWAYS if inside else _NEVER
            controls.Idx(index)
            controls.ONSetting(on)
            controls.OFFSetting(off)
