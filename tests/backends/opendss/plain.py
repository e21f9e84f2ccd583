"""OpenDSS as an engineer would drive it, with none of the project's code: the judge in tests.

Sites are Generator elements, and the engine's own Solve does the rest.
"""

import numpy as np
import opendssdirect


class PlainOpenDSS:
    """A script with a constant-power generator at each bus.

    Args:
        positions: Where to put the controls and hold them. None holds them as the script
            leaves them.
        delta: Whether three-phase sites are connected line to line.
    """

    def __init__(self, path, buses=(), *, positions=None, delta=False):
        change_dir = opendssdirect.Basic.AllowChangeDir()
        opendssdirect.Basic.AllowChangeDir(False)
        try:
            context = opendssdirect.NewContext()
            self.dss = dss = type(context)(context._api_util, prefer_lists=False)
            dss(f'redirect "{path}"')
        finally:
            opendssdirect.Basic.AllowChangeDir(change_dir)
        self._generators = [self._add_generator(i, bus, delta) for i, bus in enumerate(buses)]
        dss("batchedit load..* status=variable")
        for name, position in (positions or {}).items():
            self._place(name, position)
        dss("set controlmode=off tolerance=1e-9 maxiterations=500 maxcontroliter=100")

    def _add_generator(self, index, site, delta):
        bus, *phases = site.split(".")
        assert self.dss.Circuit.SetActiveBus(bus) >= 0, bus
        kv, nodes = self.dss.Bus.kVBase(), [str(n) for n in self.dss.Bus.Nodes() if n <= 3]
        if len(phases) == 2 or (delta and not phases):
            count = 1 if phases else 3
            wiring = f"bus1={site} phases={count} conn=delta kv={kv * 3**0.5}"
        else:
            phases = phases or nodes
            kv *= 3**0.5 if len(phases) > 1 else 1
            wiring = f"bus1={bus}.{'.'.join(phases)} phases={len(phases)} kv={kv}"
        self.dss(f"new generator.site{index} {wiring} kw=1e-3 pf=1 vminpu=0.1 vmaxpu=3")
        return self.dss.Generators.Count()

    def _place(self, name, position):
        if name.startswith("regcontrol."):
            self.dss(f"edit {name} tapnum={position:.0f}")
        else:
            self.dss.Capacitors.Name(name.partition(".")[2])
            states = [int(step < position) for step in range(self.dss.Capacitors.NumSteps())]
            self.dss(f"edit {name} states={states}")
            self.dss(f"close {name} 1")

    def solve(self, power_kva, load_scale):
        """One power flow; whether it converged."""
        generators, solution = self.dss.Generators, self.dss.Solution
        reactive = np.iscomplexobj(power_kva)
        for index, power in zip(self._generators, np.asarray(power_kva).tolist(), strict=True):
            generators.Idx(index)
            generators.kW(power.real)
            if reactive:
                generators.kvar(power.imag)
        solution.LoadMult(load_scale)
        solution.Solve()
        return solution.Converged()

    def settle(self, power_kva, load_scale):
        """Let the controls act, and return their positions."""
        dss = self.dss
        dss("set controlmode=static")
        assert self.solve(power_kva, load_scale)
        dss("set controlmode=off")
        positions = {f"regcontrol.{each.Name()}": each.TapNumber() for each in dss.RegControls}
        for control in dss.CapControls:
            dss.Capacitors.Name(control.Capacitor())
            steps = 0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States())
            positions[f"capacitor.{dss.Capacitors.Name()}"] = steps
        return positions

    def magnitudes(self, power_kva, load_scale):
        """The engine's own pu voltages to ground, in its own order, for each row of power."""
        v_pu = np.empty((len(power_kva), self.dss.Circuit.NumNodes()))
        for draw, power in enumerate(power_kva):
            v_pu[draw] = self.dss.Circuit.AllBusMagPu() if self.solve(power, load_scale) else np.nan
        return v_pu

    def voltages(self, nodes, power_kva, load_scale):
        """The pu voltages of nodes such as "7.1", or "7.1.2" between two phases."""
        circuit = self.dss.Circuit
        scales = np.broadcast_to(load_scale, len(power_kva))
        self.solve(power_kva[0], scales[0])
        place = {name: i for i, name in enumerate(circuit.AllNodeNames())}
        parts = [node.split(".") for node in nodes]
        first = np.array([place[f"{p[0]}.{p[1]}"] for p in parts])
        second = np.array([place[f"{p[0]}.{p[-1]}"] for p in parts])
        v_pu = np.full((len(power_kva), len(nodes)), np.nan)
        for draw, (power, scale) in enumerate(zip(power_kva, scales, strict=True)):
            if self.solve(power, scale):
                own = np.asarray(circuit.AllBusMagPu())[first]
                volts = np.asarray(circuit.AllBusVolts()).view(complex)
                between = np.abs(1 - volts[second] / volts[first]) / 3**0.5
                v_pu[draw] = own * np.where(first == second, 1, between)
        return v_pu
