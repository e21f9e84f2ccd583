"""What inverters make of the power that they are offered and the voltage that they see."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Curve = tuple[tuple[float, float], ...]


@dataclass(frozen=True, kw_only=True)
class Inverter:
    """How a site behaves besides its kVA. By default it gives no reactive power.

    A curve is a tuple of points (voltage, value), joined by lines and level beyond its ends. The
    voltage is the mean over the site's nodes, in the per unit of `Backend.voltages`.

    Attributes:
        pf: A fixed power factor. A positive one injects kvar, and a negative one absorbs them.
        pf_before_clipping: Whether the kvar follow the power offered, also where the kVA then
            clips it. More sun then gives more kvar and fewer kW, as in OpenDSS's default.
        kvar: A fixed injection, while there is sun.
        kvar_at_night: Whether that goes on without sun.
        volt_var: The kvar injected, as a share of what `volt_var_of` names. It replaces `pf` and
            `kvar`.
        volt_var_of: The "kva", or the "headroom" that the active power leaves of it.
        volt_watt: The most active power, as a share of what `volt_watt_of` names.
        volt_watt_of: The array's "rating", or the power "available".
        priority: What is kept when the kVA does not suffice: "var", "watt", or their ratio, "pf".
        kw_max: A fixed limit on the active power, if any.
        kvar_max: Likewise on the reactive power injected.
        kvar_max_absorbed: And on that absorbed.

    >>> Inverter(volt_watt=((1.06, 1.0), (1.10, 0.2))).follows_voltage
    True
    """

    pf: float = 1.0
    pf_before_clipping: bool = False
    kvar: float = 0.0
    kvar_at_night: bool = False
    volt_var: Curve = ()
    volt_var_of: Literal["kva", "headroom"] = "kva"
    volt_watt: Curve = ()
    volt_watt_of: Literal["rating", "available"] = "rating"
    priority: Literal["var", "watt", "pf"] = "var"
    kw_max: float | None = None
    kvar_max: float | None = None
    kvar_max_absorbed: float | None = None

    @property
    def follows_voltage(self) -> bool:
        """Whether it has a curve."""
        return bool(self.volt_var or self.volt_watt)

    @property
    def sets_kvar(self) -> bool:
        """Whether it decides its own reactive power."""
        return bool(self.volt_var or self.kvar or abs(self.pf) != 1)


class Inverters:
    """The inverters of several sites. Arrays have the sites on their last axis.

    Args:
        inverters: One for each site.
        kw: The arrays' ratings.
        kva: The inverters' ratings, or None for one that never clips. Its curve then refers to kw.

    Attributes:
        most_kw: What each site can give at most, at any voltage; `inf` if nothing limits it.
    """

    def __init__(
        self, inverters: Sequence[Inverter], kw: Sequence[float], kva: Sequence[float | None]
    ) -> None:
        def limits(values: Sequence[float | None]) -> Array:
            return np.array([inf if value is None else value for value in values], dtype=float)

        self._kw, self._kva = np.array(kw, dtype=float), limits(kva)
        self._base = np.where(self._kva < inf, self._kva, self._kw)
        self._kw_max = limits([one.kw_max for one in inverters])
        self._kvar_max = np.minimum(limits([one.kvar_max for one in inverters]), self._kva)
        self._kvar_min = -np.minimum(limits([i.kvar_max_absorbed for i in inverters]), self._kva)
        pf = np.array([1.0 if one.volt_var else one.pf for one in inverters])
        self._kvar_per_kw = np.sqrt(1 - pf**2) / pf
        self._kvar = np.array([0.0 if one.volt_var else one.kvar for one in inverters])
        self._of_headroom = np.array([one.volt_var_of == "headroom" for one in inverters])
        self._of_available = np.array([one.volt_watt_of == "available" for one in inverters])
        self._at_night = np.array([one.kvar_at_night for one in inverters], dtype=bool)
        self._keeps_watts = np.array([one.priority == "watt" for one in inverters], dtype=bool)
        self._keeps_ratio = np.flatnonzero([one.priority == "pf" for one in inverters])
        self._has_volt_var = np.array([bool(one.volt_var) for one in inverters], dtype=bool)
        self._volt_var = _by_curve([one.volt_var for one in inverters])
        self._volt_watt = _by_curve([one.volt_watt for one in inverters])
        self._reactive = any(one.sets_kvar for one in inverters)
        self.most_kw: Array = np.minimum(self._kw_max, self._kw_at_clipping(pf))
        unclipped = [one.pf_before_clipping or one.priority == "pf" for one in inverters]
        self._most_kw_for_pf = np.where(unclipped, inf, self.most_kw)

    def _kw_at_clipping(self, pf: Array) -> Array:
        most = self._kva * np.abs(pf)
        limits = np.where(pf > 0, self._kvar_max, -self._kvar_min)
        for site in np.flatnonzero(np.abs(pf) < 1):
            at_limit = limits[site] / abs(self._kvar_per_kw[site])
            if at_limit < most[site]:
                ratio = site in self._keeps_ratio
                most[site] = at_limit if ratio else _room(self._kva[site], limits[site])
        return np.where(self._keeps_watts, self._kva, most)

    def output(
        self, offered_kw: Array, available_kw: Array, v_pu: Array | None = None
    ) -> NDArray[np.complex128]:
        """kW + j·kvar, for the part of the available power that the set-points let through.

        Without `v_pu`, the curves do not act.
        """
        kw = np.minimum(offered_kw, self._kw_max)
        if v_pu is not None:
            for sites, x, y in self._volt_watt:
                base = np.where(self._of_available, available_kw, self._kw)[..., sites]
                kw[..., sites] = np.minimum(
                    kw[..., sites], base * np.interp(v_pu[..., sites], x, y)
                )
        if not self._reactive:
            return np.minimum(kw, self._kva).astype(complex)
        kvar = self._kvar_per_kw * np.minimum(kw, self._most_kw_for_pf)
        if self._kvar.any():
            kvar = kvar + self._kvar * ((available_kw > 0) | self._at_night)
        if v_pu is not None and self._volt_var:
            base = np.where(self._of_headroom, _room(self._base, kw), self._base)
            for sites, x, y in self._volt_var:
                kvar[..., sites] = base[..., sites] * np.interp(v_pu[..., sites], x, y)
        wanted, kvar = kvar, np.clip(kvar, self._kvar_min, self._kvar_max)
        if self._keeps_ratio.size:
            self._shrink_together(kw, kvar, wanted)
        if not self._keeps_watts.any():
            return np.minimum(kw, _room(self._kva, kvar)) + 1j * kvar
        kw = np.minimum(kw, np.where(self._keeps_watts, self._kva, _room(self._kva, kvar)))
        room = np.where(self._keeps_watts, _room(self._kva, kw), inf)
        return kw + 1j * np.clip(kvar, -room, room)

    def _shrink_together(self, kw: Array, kvar: Array, wanted_kvar: Array) -> None:
        """Bring the sites that keep their ratio within their limits, in place."""
        sites = self._keeps_ratio
        own_kw, own_kvar, wanted = kw[..., sites], kvar[..., sites], wanted_kvar[..., sites]
        # A curve asks for no more than the limit allows.
        limited = (own_kvar != wanted) & ~self._has_volt_var[sites]
        own_kw *= np.divide(own_kvar, wanted, out=np.ones_like(wanted), where=limited)
        excess = np.maximum(np.hypot(own_kw, own_kvar) / self._kva[sites], 1)
        kw[..., sites], kvar[..., sites] = own_kw / excess, own_kvar / excess


def _room(kva: Array, used: Array) -> Array:
    return np.sqrt(np.maximum(kva**2 - used**2, 0))


def _by_curve(curves: Sequence[Curve]) -> list[tuple[NDArray[np.intp], Array, Array]]:
    """Each distinct curve's sites, voltages and values."""
    sites: dict[Curve, list[int]] = {}
    for site, curve in enumerate(curves):
        if curve:
            sites.setdefault(curve, []).append(site)
    points = [(np.array(own), np.array(curve, dtype=float)) for curve, own in sites.items()]
    return [(own, curve[:, 0].copy(), curve[:, 1].copy()) for own, curve in points]
