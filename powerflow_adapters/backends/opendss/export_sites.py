"""A study's sites as PVSystems, under the engine's own inverter controls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, sqrt

from powerflow_adapters.backends.inverters import Curve, Inverter
from powerflow_adapters.backends.opendss.circuit import Circuit, bus_name
from powerflow_adapters.backends.opendss.curves import clipped, level_ends, scaled
from powerflow_adapters.backends.opendss.inverter_controls import read_inverter_controls
from powerflow_adapters.backends.opendss.plants import Plant, read_plants
from powerflow_adapters.backends.opendss.script import Command, quoted
from powerflow_adapters.backends.opendss.wiring import GROUND, Wiring
from powerflow_adapters.backends.protocol import Generator
from powerflow_adapters.backends.snapshot import SiteState

# The limit of a site that has none, in multiples of its rating.
_NO_LIMIT = 1000
_CONSTANT_POWER = "VMinpu=0.1 VMaxpu=3 %CutIn=0 %CutOut=0 VarFollowInverter=No"
_DAMPING = 0.2


class SiteWriter:
    """Edits the model's own PVSystem where it can be the site, and else adds one.

    Attributes:
        elements: The full name of each site's PVSystem.
    """

    def __init__(self, circuit: Circuit, wiring: Wiring, sites: Sequence[SiteState]) -> None:
        self._circuit, self._wiring, self._sites = circuit, wiring, sites
        self._replaces_plants = any(site.generator is not None for site in sites)
        plants = read_plants(circuit, wiring) if self._replaces_plants else []
        origins = [(plant, own) for plant in plants for own in plant.sites]
        self._kept = {
            index: origins[site.generator]
            for index, site in enumerate(sites)
            if site.generator is not None and _can_stay(site, *origins[site.generator])
        }
        prefix = _unused_prefix(circuit)
        self._names = [f"{prefix}{number}" for number in range(1, len(sites) + 1)]
        self.elements = [
            self._kept[index][0].element if index in self._kept else f"PVSystem.{name}"
            for index, name in enumerate(self._names)
        ]

    def commands(self) -> Iterator[Command]:
        """All that turns the model into one with these sites."""
        yield from self._own_controls()
        if self._replaces_plants:
            kept = set(self.elements)
            yield from (("Disable", name, "") for name in self._circuit.plants if name not in kept)
        for index, (site, name) in enumerate(zip(self._sites, self._names, strict=True)):
            yield _xy_curve(f"{name}_share", ((0, 1 - site.share), (1, 1 - site.share)))
            if index in self._kept:
                yield from self._edited(site, name, *self._kept[index])
            else:
                yield from self._added(site, name)

    def _own_controls(self) -> Iterator[Command]:
        kept = {plant.element.lower(): plant.element for plant, _ in self._kept.values()}
        for control in read_inverter_controls(self._circuit):
            if members := [quoted(kept[name]) for name in control.members if name in kept]:
                tolerances = _tolerances(control.of_headroom, control.damping)
                yield "Edit", control.name, f"DERList=[{' '.join(members)}] {tolerances}"
            else:
                yield "Disable", control.name, ""

    def _edited(
        self, site: SiteState, name: str, plant: Plant, own: Generator
    ) -> Iterator[Command]:
        dss = self._circuit.dss
        dss.Circuit.SetActiveElement(plant.element)
        most_kw = site.kw * float(dss.Properties.Value("%Pmpp")) / 100
        settings = [_set_point(site, name, most_kw), _CONSTANT_POWER]
        if dss.Properties.Value("P-TCurve"):
            yield _xy_curve(f"{name}_level", ((0, 1), (1, 1)))
            settings.append(f"P-TCurve={name}_level")
        if site.inverter.kvar != own.inverter.kvar or site.inverter.kvar:
            settings.append(f"kvar={_fixed_kvar(site):.12g}")
        yield "Edit", plant.element, " ".join(settings)

    def _added(self, site: SiteState, name: str) -> Iterator[Command]:
        inverter = site.inverter
        if (inverter.volt_var and inverter.volt_var_of == "headroom" and site.kva is None) or (
            inverter.kvar and abs(inverter.pf) != 1 and not inverter.volt_var
        ):
            yield "!", "", f"The engine has no such control, so {name} keeps its forecast's kvar."
            inverter = replace(inverter, volt_var=(), pf=1.0, kvar=site.output_kva.imag)
            site = replace(site, inverter=inverter)
        kva = _NO_LIMIT * site.kw if site.kva is None else site.kva
        most_kw = _NO_LIMIT * site.kw if inverter.kw_max is None else inverter.kw_max
        settings = [
            self._connection(site.bus),
            f"Pmpp={site.kw:.12g} kVA={kva:.12g}",
            _set_point(site, name, most_kw),
            _reactive(site, kva),
            _CONSTANT_POWER,
        ]
        yield "New", f"PVSystem.{name}", " ".join(settings)
        if inverter.follows_voltage:
            yield from self._control(site, name, kva)

    def _connection(self, site: str) -> str:
        wiring, bus = self._wiring, bus_name(site)
        pairs = wiring.pairs(site)
        number = {conductor: n for n, conductor in wiring.conductors(bus).items()} | {GROUND: 0}
        kv = wiring.nominal_volts(bus, pairs[0]) / 1e3
        if len({minus for _, minus in pairs}) == 1:
            conn, conductors = "Wye", [*(plus for plus, _ in pairs), pairs[0][1]]
            kv *= sqrt(3) if len(pairs) in (2, 3) else 1
        else:
            pairs = pairs if pairs[0][1] == pairs[1][0] else pairs[::-1]
            conn, conductors = "Delta", [*pairs[0], pairs[1][1]]
        terminal = ".".join([wiring.spelling(bus), *(str(number[c]) for c in conductors)])
        return f"Phases={len(pairs)} Conn={conn} Bus1={quoted(terminal)} kV={kv:.12g}"

    def _control(self, site: SiteState, name: str, kva: float) -> Iterator[Command]:
        inverter, of_headroom = site.inverter, site.inverter.volt_var_of == "headroom"
        mode = "Mode=VoltVar" if inverter.volt_var else "Mode=VoltWatt"
        both = inverter.volt_var and inverter.volt_watt
        settings = [f"DERList=[PVSystem.{name}]", "CombiMode=VV_VW" if both else mode]
        if inverter.volt_var:
            # The engine's curve refers to the limits on the kvar.
            base = site.kw if site.kva is None else site.kva
            up, down = (
                (1.0 if of_headroom else base / limit) if limit else 0.0
                for limit in _kvar_limits(site, kva)
            )
            curve = scaled(inverter.volt_var, up=up, down=down)
            yield _xy_curve(f"{name}_vv", level_ends(curve))
            reference = "VARAVAL" if of_headroom else "VARMAX"
            settings.append(f"VVC_Curve1={name}_vv RefReactivePower={reference}")
        if inverter.volt_watt:
            of_available = inverter.volt_watt_of == "available"
            # What the engine calls available is what the share lets through.
            up = 1 / (1 - site.share) if of_available and site.share < 1 else 1.0
            curve = clipped(scaled(inverter.volt_watt, up=up), 0, 1)
            yield _xy_curve(f"{name}_vw", level_ends(curve))
            axis = "PAVAILABLEPU" if of_available else "PMPPPU"
            settings.append(f"VoltWatt_Curve={name}_vw VoltWattYAxis={axis}")
        settings += [*self._monitor(site.bus), _tolerances(of_headroom)]
        yield "New", f"InvControl.{name}", " ".join(settings)

    def _monitor(self, site: str) -> Iterator[str]:
        """Left to itself, an InvControl senses each phase against the ground."""
        wiring, bus = self._wiring, bus_name(site)
        sensed = wiring.sensed(site)
        if sensed == wiring.pairs(site) and all(minus == GROUND for _, minus in sensed):
            return
        # The engine takes a MonBus's numbers as places in the bus's list of nodes.
        place = {c: str(i) for i, c in enumerate(wiring.conductors(bus).values(), start=1)}
        terminals = [
            quoted(".".join([wiring.spelling(bus), *(place[c] for c in pair if c != GROUND)]))
            for pair in sensed
        ]
        bases = [f"{wiring.nominal_volts(bus, pair):.12g}" for pair in sensed]
        yield f"MonBus=[{' '.join(terminals)}] MonBusesVBase=[{' '.join(bases)}]"


def _can_stay(site: SiteState, plant: Plant, own: Generator) -> bool:
    if not plant.element.startswith("PVSystem.") or plant.ignored or len(plant.sites) > 1:
        return False
    axes = {control.watt_axis for control in plant.controls if control.volt_watt}
    # A set-point would move what these curves refer to.
    if ("pavailablepu" in axes and site.share) or ("pctpmpppu" in axes and site.cap_kw < inf):
        return False
    inverter = site.inverter
    if inverter.pf == 1 and not inverter.volt_var:
        inverter = replace(
            inverter, kvar=own.inverter.kvar, kvar_at_night=own.inverter.kvar_at_night
        )
    return (site.bus, site.kw, site.kva, inverter) == (own.bus, own.kw, own.kva, own.inverter)


def _unused_prefix(circuit: Circuit) -> str:
    dss = circuit.dss
    taken: list[str] = []
    for kind in ("PVSystem", "InvControl", "XYCurve"):
        dss.Circuit.SetActiveClass(kind)
        taken += dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
    prefix = "site"
    while any(name.startswith(prefix) and name[len(prefix) :][:1].isdigit() for name in taken):
        prefix += "_"
    return prefix


def _set_point(site: SiteState, name: str, most_kw: float) -> str:
    return (
        f"Irradiance={site.available_kw / site.kw:.12g} "
        f"%Pmpp={100 * min(site.cap_kw, most_kw) / site.kw:.12g} EffCurve={name}_share"
    )


def _fixed_kvar(site: SiteState) -> float:
    return site.inverter.kvar if site.available_kw > 0 or site.inverter.kvar_at_night else 0.0


def _kvar_limits(site: SiteState, kva: float) -> tuple[float, float]:
    inverter = site.inverter
    most = site.kw if inverter.volt_var and site.kva is None else kva
    up, down = (
        most if limit is None else min(limit, most)
        for limit in (inverter.kvar_max, inverter.kvar_max_absorbed)
    )
    return up, down


def _reactive(site: SiteState, kva: float) -> str:
    inverter, (up, down) = site.inverter, _kvar_limits(site, kva)
    priority, output = inverter.priority, f"kvar={_fixed_kvar(site):.12g}"
    if inverter.volt_var:
        # The engine divides by its limits. Where one is 0, the curve is.
        output, up, down = "kvar=0", up or kva, down or kva
    elif abs(inverter.pf) != 1:
        # With a power factor the engine holds both limits, whatever the sign.
        output, up = f"PF={inverter.pf:.12g}", up if inverter.pf > 0 else down
        down = up
        if priority == "var" and _keeps_pf(inverter, kva, up):
            priority = "pf"
    flag = {"var": "", "watt": " WattPriority=Yes", "pf": " PFPriority=Yes"}[priority]
    return f"{output} kvarMax={up:.12g} kvarMaxAbs={down:.12g}{flag}"


def _keeps_pf(inverter: Inverter, kva: float, kvar_limit: float) -> bool:
    return not inverter.pf_before_clipping and kvar_limit >= kva * sqrt(1 - inverter.pf**2)


def _tolerances(of_headroom: bool, damping: float = _DAMPING) -> str:
    damping = min(damping, _DAMPING)
    # Without headroom the engine's test of the kvar never passes, so the voltage alone decides.
    kvar = "2" if of_headroom else "1e-6"
    return (
        f"DeltaQ_Factor={damping:g} DeltaP_Factor={damping:g} VoltageChangeTolerance=1e-7 "
        f"VarChangeTolerance={kvar} ActivePChangeTolerance=1e-6"
    )


def _xy_curve(name: str, curve: Curve) -> Command:
    x, y = (" ".join(f"{value:.12g}" for value in values) for values in zip(*curve, strict=True))
    return "New", f"XYCurve.{name}", f"NPts={len(curve)} XArray=[{x}] YArray=[{y}]"
