"""A study's sites as devices: what they inject, for what the set-points let through."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from powerflow_adapters.backends.inverters import Inverters
from powerflow_adapters.opf.grid import Array, Complex, Indices, Mask
from powerflow_adapters.opf.settings import Setpoints, Settings, Site

# Of the differences: in pu, and as a share of a site's rating.
_VOLTAGE_STEP, _POWER_STEP = 1e-6, 1e-6


class Offer(NamedTuple):
    """What the inverters are given.

    Attributes:
        kw: What the set-points let through, of shape (draws, sites).
        available_kw: What the sun gives, of the same shape.
        kvar: Of the sites whose inverters do not set their own, of shape (sites,).
        unlimited: Sites that are taken to pass on all of `kw`, whatever their inverters do.
    """

    kw: Array
    available_kw: Array
    kvar: Array
    unlimited: Mask | None = None

    def draws(self, index: Indices) -> "Offer":
        """Some of the draws."""
        return self._replace(kw=self.kw[index], available_kw=self.available_kw[index])


class Plant:
    """The sites, and how a decision's variables are shared among them.

    The decision holds one variable from 0 to 1 for each site's curtailment, or one for all, and
    then any kvar as fractions of the kVA.

    Attributes:
        kva: Limits each site's reactive power, and its active power too where it `clips`.
        most_kw: What each can give at most; `inf` if nothing limits it.
        followers: The sites whose inverters follow the voltage.
        steepest: How fast each one's curves can move its kW + j·kvar, for each pu.
        plain: Whether every site simply injects what it is offered.
        curtailed: The number of variables for curtailment.
        variables: Likewise, with those for kvar.
        variable: Which one curtails each site, if that is `curtailable`.
        takes_kvar: The sites whose inverters do not set their own.
        dispatched: The sites whose kvar are variables.
    """

    def __init__(self, sites: Sequence[Site], settings: Settings) -> None:
        inverters = [site.inverter for site in sites]
        self.kw = np.array([site.kw for site in sites], dtype=float)
        self.kva = np.array([site.kva or site.kw for site in sites], dtype=float)
        self.curtailable = np.array([site.curtailable for site in sites])
        self.takes_kvar = np.array([not inverter.sets_kvar for inverter in inverters])
        self.dispatched = np.flatnonzero(self.takes_kvar & self.curtailable & settings.reactive)
        self.clips = np.array([site.kva is not None for site in sites])
        if settings.setpoint == "cap":
            # Room for kvar is kept beside the cap, so no cap may lie above the rating.
            self.clips[self.dispatched] = True
        limits = [kva if clips else None for kva, clips in zip(self.kva, self.clips, strict=True)]
        self._inverters = Inverters(inverters, self.kw.tolist(), limits)
        self.most_kw = self._inverters.most_kw
        self.followers = np.flatnonzero([inverter.follows_voltage for inverter in inverters])
        self.steepest = np.array(
            [
                self.kw[k] * _steepest(inverters[k].volt_watt)
                + 1j * self.kva[k] * _steepest(inverters[k].volt_var)
                for k in self.followers
            ]
        )
        self.passive = not len(self.followers) and bool(self.takes_kvar.all())
        self.plain = self.passive and bool(np.isinf(self.most_kw).all())
        self.curtailed = 1 if settings.costs.equal_shares else len(sites)
        self.variables = self.curtailed + len(self.dispatched)
        self.variable = np.arange(len(sites)) % self.curtailed
        self.zeros, self.no_caps = (np.broadcast_to(value, len(sites)) for value in (0.0, np.inf))
        self.idle = Setpoints(self.zeros, self.no_caps, self.zeros)

    def offer(self, setpoints: Setpoints, available_kw: Array) -> Offer:
        """What these set-points let through."""
        kw = available_kw * (1 - setpoints.share) if setpoints.share.any() else available_kw
        if setpoints.cap_kw.min() < np.inf:
            kw = np.minimum(kw, setpoints.cap_kw)
        return Offer(kw, available_kw, setpoints.kvar)

    def plain_output(self, setpoints: Setpoints, available_kw: Array, out: Complex) -> Complex:
        """What `plain` sites inject, with no array but `out`."""
        np.multiply(available_kw, 1 - setpoints.share, out=out)
        if setpoints.cap_kw.min() < np.inf:
            np.minimum(out.real, setpoints.cap_kw, out=out.real)
        if setpoints.kvar.any():
            out.imag = setpoints.kvar
        return out

    def output(self, offer: Offer, seen_pu: Array | None = None) -> Complex:
        """What each site injects, where the `followers` see these voltages."""
        if self.plain:
            power = offer.kw.astype(complex)
        else:
            v_pu = seen_pu
            if seen_pu is not None and len(self.followers) < len(self.kw):
                v_pu = np.ones(offer.kw.shape)
                v_pu[:, self.followers] = seen_pu
            power = self._inverters.output(offer.kw, offer.available_kw, v_pu)
        if offer.kvar.any():
            kvar = np.where(self.clips, offer.kvar.clip(-self.kva, self.kva), offer.kvar)
            kvar *= self.takes_kvar
            power.imag += kvar
            if self.clips.any():
                power.real = np.minimum(power.real, self.room_kw(kvar))
        if offer.unlimited is not None:
            np.copyto(power.real, offer.kw, where=offer.unlimited)
        return power

    def room_kw(self, kvar: Array) -> Array:
        """The active power that each inverter has room for beside the kvar that it is told."""
        room = np.sqrt(np.maximum(self.kva**2 - (kvar * self.takes_kvar) ** 2, 0))
        return np.where(self.clips, room, np.inf)

    def per_offered_kw(self, offer: Offer, seen_pu: Array | None) -> Complex:
        """The derivative of each site's output. At a corner, it is that of less power."""
        step = _POWER_STEP * self.kw
        less = offer._replace(kw=offer.kw - step)
        return (self.output(offer, seen_pu) - self.output(less, seen_pu)) / step

    def per_seen_pu(self, offer: Offer, seen_pu: Array) -> Complex:
        """The derivative of each follower's output by its own voltage."""
        change = self.output(offer, seen_pu + _VOLTAGE_STEP) - self.output(offer, seen_pu)
        return change[:, self.followers] / _VOLTAGE_STEP

    def by_variable(self, by_site: Array) -> Array:
        """Turn derivatives by each site's curtailment, in the last axis, into the variables'."""
        by_site = by_site if self.curtailable.all() else by_site * self.curtailable
        return by_site.sum(axis=-1, keepdims=True) if self.curtailed == 1 else by_site


def _steepest(curve: Sequence[tuple[float, float]]) -> float:
    if len(curve) < 2:
        return 0.0
    voltages, values = np.diff(curve, axis=0).T
    return float(np.min(values / np.maximum(voltages, 1e-4), initial=0.0))
