"""Exported files in plain OpenDSS and plain pandapower, with none of the product's code.

Each class changes the sun and the loads, solves, and compares the engine's own voltages and
loadings with the limits. A power flow that does not converge is an error.
"""

import re

import numpy as np


def compiled(path):
    """An engine of its own that has run the script."""
    import opendssdirect

    change_dir = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        dss = opendssdirect.NewContext()
        dss(f'Redirect "{path}"')
    finally:
        opendssdirect.Basic.AllowChangeDir(change_dir)
    return dss


class OpenDSS:
    """An exported script, whose own `InvControl` elements act in every solve.

    Every transformer is held to its rating, and of the lines those named in `rated`.
    """

    def __init__(self, path, v_max, rated=()):
        self.dss = dss = compiled(path)
        self._v_max = v_max
        self._names = re.findall(r"^! site \d+ = PVSystem\.(\S+)", path.read_text(), re.MULTILINE)
        self._sun, self._kw_per_sun, self._cap_kw, self._kva = np.array(
            [self._site(name) for name in self._names]
        ).T
        self._load_mult = dss.Solution.LoadMult()
        self._loads = [(load.kW(), load.kvar()) for load in dss.Loads]
        self.has_curves = any(e.startswith("InvControl.") for e in dss.Circuit.AllElementNames())
        self.sites, self.loads = len(self._names), len(self._loads)
        self.ceiling = self._cap_kw / (self._sun * self._kw_per_sun)

        dss.Vsources.First()
        source = dss.CktElement.BusNames()[0].partition(".")[0].lower()
        self._nodes = np.array([not n.startswith(f"{source}.") for n in dss.Circuit.AllNodeNames()])
        elements = np.char.lower(dss.PDElements.AllNames())
        self._held = np.char.startswith(elements, "transformer.") | np.isin(elements, list(rated))
        kinds = [name.partition(".")[0] for name in elements[self._held]]
        self.kinds = np.array(["voltage"] * self._nodes.sum() + kinds)

    def _site(self, name):
        dss = self.dss
        dss.PVsystems.Name(name)
        sun, kw, kva = dss.PVsystems.Irradiance(), dss.PVsystems.Pmpp(), dss.PVsystems.kVARated()
        cap_kw = kw * float(dss.Properties.Value("%Pmpp")) / 100
        dss.XYCurves.Name(dss.Properties.Value("EffCurve"))
        return sun, kw * dss.XYCurves.YArray()[0], cap_kw, kva

    def solve(self, sun, demand):
        dss = self.dss
        for name, irradiance in zip(self._names, (sun * self._sun).tolist(), strict=True):
            dss.PVsystems.Name(name)
            dss.PVsystems.Irradiance(irradiance)
        if len(demand) == 1:
            dss.Solution.LoadMult(self._load_mult * demand[0])
        else:
            for load, (kw, kvar), factor in zip(dss.Loads, self._loads, demand, strict=True):
                load.kW(kw * factor)
                load.kvar(kvar * factor)
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError("OpenDSS did not converge.")
        v_pu = np.asarray(dss.Circuit.AllBusMagPu())[self._nodes]
        loading = np.asarray(dss.PDElements.AllPctNorm())[self._held] / 100
        curves = self._acting(sun) if self.has_curves else set()
        return np.concatenate([v_pu - self._v_max, loading - 1]), curves

    def _acting(self, sun):
        """The curves that move some site's output by over 1 % of its kVA."""
        output = np.array([self._output_kva(name) for name in self._names])
        offered_kw = np.minimum(sun * self._sun * self._kw_per_sun, self._cap_kw)
        unclipped = np.abs(output) < 0.99 * self._kva
        acts = {
            "volt-var": np.abs(output.imag) > 0.01 * self._kva,
            "volt-watt": unclipped & (offered_kw - output.real > 0.01 * self._kva),
        }
        return {name for name, at_site in acts.items() if at_site.any()}

    def _output_kva(self, name):
        self.dss.PVsystems.Name(name)
        return -complex(*self.dss.CktElement.TotalPowers())


class Pandapower:
    """An exported balanced net without curves or kVA limits. Every branch is held to its rating."""

    has_curves = False

    def __init__(self, path, v_max, *, caps):
        import pandapower

        self._runpp, self._v_max = pandapower.runpp, v_max
        self._net = net = pandapower.from_json(str(path))
        self._sites = sites = net.sgen[net.sgen.available_mw.notna()].copy()
        self._offered_mw = (sites.available_mw * (1 - sites.curtailed_share)).to_numpy()
        # With shares the column holds what is left of the array's rating, where no site clips.
        self._most_mw = sites.max_p_mw.to_numpy() if caps else np.inf
        self._scaling = net.load.scaling.to_numpy().copy()
        self._buses = ~net.bus.index.isin(net.ext_grid.bus)
        self.sites, self.loads = len(sites), len(net.load)
        self.ceiling = self._most_mw / self._offered_mw
        counts = self._buses.sum(), len(net.line), len(net.trafo)
        self.kinds = np.repeat(["voltage", "line", "transformer"], counts)

    def solve(self, sun, demand):
        net = self._net
        net.sgen.loc[self._sites.index, "p_mw"] = np.minimum(sun * self._offered_mw, self._most_mw)
        net.load["scaling"] = self._scaling * demand
        self._runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
        loading = np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent])
        v_pu = net.res_bus.vm_pu.to_numpy()[self._buses]
        return np.concatenate([v_pu - self._v_max, loading / 100 - 1]), set()
