"""Small scripts written for these tests."""

import numpy as np

from powerflow_adapters.backends import Injections

TRUNK = """\
Clear
New Circuit.small basekv=12.47 pu=1.02 bus1=Source
New Linecode.wire nphases=3 r1=0.35 x1=0.4 r0=0.8 x0=1.2 units=km
New Line.a bus1=Source bus2=Mid linecode=wire length=4 units=km
New Line.b bus1=Mid bus2=End linecode=wire length=4 units=km
New Load.mid bus1=Mid kv=12.47 kw=600 kvar=200
New Load.end bus1=End.1 phases=1 kv=7.2 kw=150 kvar=50
"""
BASES = "Set VoltageBases=[12.47 0.48 0.208]\nCalcVoltageBases\n"

SPLIT_PHASE = """\
New Transformer.pole phases=1 windings=3 buses=[End.2 Home.1.0 Home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
New Load.lights bus1=Home.1 phases=1 kv=0.12 kw=4 pf=0.95
New Load.oven bus1=Home.1.2 phases=1 kv=0.24 kw=6 pf=1
"""
THREE_WIRE = """\
New Transformer.plant buses=[End Plant] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Line.shop bus1=Plant bus2=Shop linecode=wire length=0.03 units=km
New Load.motor bus1=Shop.1.2 phases=1 conn=delta kv=0.48 kw=80 pf=0.9
"""
FOUR_WIRE = """\
New Transformer.lv buses=[End Box.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Reactor.earth bus1=Box.4 phases=1 r=2 x=0
New Line.street phases=4 bus1=Box.1.2.3.4 bus2=House.1.2.3.4 length=0.2 units=km
~ rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .4] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7]
~ cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Load.house bus1=House.1.4 phases=1 kv=0.277 kw=10 pf=0.95
"""
REGULATED = """\
New Transformer.reg buses=[End Boost] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 {regulator}
New Line.c bus1=Boost bus2=Far linecode=wire length=3 units=km
New Load.far bus1=Far kv=12.47 kw=900 kvar=600
New Capacitor.bank bus1=Far kv=12.47 {capacitor}
New CapControl.bank capacitor=bank element=Line.c type=kvar ptratio=1 ctratio=1 {switching}
~ deadtime=0
"""


def feeder(*parts, after=""):
    return "\n".join([TRUNK, *parts, BASES, after])


def regulated(regulator="", capacitor="kvar=450", switching="on=300 off=-250", after=""):
    text = REGULATED.format(regulator=regulator, capacitor=capacitor, switching=switching)
    return feeder(text, after=after)


def point(load_scale=1.0, **power_kva):
    return Injections(tuple(power_kva), np.array([list(power_kva.values())]), load_scale)


CURVES = """\
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
New XYCurve.vw npts=4 xarray=[0.5 1.03 1.1 1.5] yarray=[1 1 0.2 0.2]
New XYCurve.short npts=2 xarray=[1.0 1.01] yarray=[0.05 -0.05]
"""
TIGHT = (
    "deltaq_factor=0.4 deltap_factor=0.4 voltagechangetolerance=1e-7 varchangetolerance=1e-7 "
    "activepchangetolerance=1e-7"
)


def with_pv(pv="", control="", *parts):
    farm = f"New PVSystem.farm bus1=End kv=12.47 pmpp=3600 kva=3000 vmaxpu=2 {pv}"
    return feeder(CURVES, *parts, farm, control and f"New InvControl.i {TIGHT} {control}")


_VAR_MAX = "vvc_curve1=vv refreactivepower=varmax"
INVERTERS = {
    "clipping": with_pv(),
    "pmpp limit": with_pv("pmpp=2000"),
    "%pmpp": with_pv("%pmpp=60 pf=-0.9"),
    "pf": with_pv("pf=-0.9"),
    "pf, watt priority": with_pv("pf=0.9 wattpriority=yes"),
    "pf priority": with_pv("pf=-0.9 pfpriority=yes"),
    "pf, kvar limit": with_pv("pf=-0.9 kvarmax=900"),
    "pf priority, kvar limit": with_pv("pf=-0.9 kvarmax=900 pfpriority=yes"),
    "kvar": with_pv("pf=0.9 kvar=-1200"),
    "kvar, watt priority": with_pv("kvar=-1200 wattpriority=yes"),
    "varmax": with_pv("kvarmax=1300 kvarmaxabs=800", f"mode=voltvar {_VAR_MAX}"),
    "varmax, watt priority": with_pv("wattpriority=yes", f"mode=voltvar {_VAR_MAX}"),
    "varaval": with_pv("pmpp=2500 kvarmax=600", "mode=voltvar vvc_curve1=vv"),
    "varaval, clipping": with_pv("", "mode=voltvar vvc_curve1=vv varchangetolerance=2"),
    "extrapolated": with_pv("kv=12.2", "mode=voltvar vvc_curve1=short refreactivepower=varmax"),
    "volt-watt": with_pv("pf=0.98", "mode=voltwatt voltwatt_curve=vw"),
    "of available": with_pv("", "mode=voltwatt voltwatt_curve=vw voltwattyaxis=pavailablepu"),
    "of %pmpp": with_pv("%pmpp=80", "mode=voltwatt voltwatt_curve=vw voltwattyaxis=pctpmpppu"),
    "of kva": with_pv("", "mode=voltwatt voltwatt_curve=vw voltwattyaxis=kvaratingpu"),
    "both": with_pv("kvarmax=600", f"combimode=vv_vw voltwatt_curve=vw {_VAR_MAX}"),
    "one phase, listed": with_pv(
        "bus1=End.2 phases=1 kv=7.2 pmpp=900 kva=800",
        f"mode=voltvar {_VAR_MAX} derlist=[pvsystem.farm]",
        "New PVSystem.other bus1=Mid kv=12.47 pmpp=900 kva=900",
    ),
    "split phase": with_pv(
        "bus1=Home.1.2 phases=1 kv=0.24 pmpp=40 kva=40",
        f"mode=voltvar {_VAR_MAX} monbus=[home.1.2] monbusesvbase=[240]",
        SPLIT_PHASE,
    ),
}
