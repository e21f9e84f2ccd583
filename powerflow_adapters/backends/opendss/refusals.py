"""Why a circuit cannot be studied, in sentences that give the cause and the remedy."""

from collections.abc import Callable, Iterator
from math import isclose, sqrt
from typing import Any

from powerflow_adapters.backends.opendss.script import Script

Enabled = Callable[[str], Iterator[str]]

# These change their own state as they are iterated, so a power flow would depend on the last.
_CLASSES_WITH_STATE = ("IndMach012", "UPFC", "VSConverter", "VCCS")
_GENERATOR_MODELS = {3: "holds its voltage (model=3)", 6: "is user-written (model=6)"}
_DISPATCH_TRIGGERS = {"Generator": ["DispValue"], "Storage": ["ChargeTrigger", "DischargeTrigger"]}
_SAME_LEVEL = 0.005


def refusals(dss: Any, enabled: Enabled, script: Script) -> Iterator[str]:
    """`enabled` activates each enabled element of a class in turn, and gives its name."""
    yield from _without_a_single_answer(dss, enabled)
    yield from _dispatch_by_load(dss, enabled)
    yield from _power_factors(dss)
    yield from _frequencies(dss)
    if script.assigns_voltage_bases and not script.lists_voltage_bases:
        yield from _guessed_bases(dss)


def _without_a_single_answer(dss: Any, enabled: Enabled) -> Iterator[str]:
    if dss.Settings.CktModel():
        yield (
            "this is a positive-sequence equivalent (CktModel=Positive), whose powers are a third "
            "of the feeder's. Give the three-phase model."
        )
    for kind in _CLASSES_WITH_STATE:
        for name in enabled(kind):
            yield (
                f"{name} carries its state from one power flow to the next, which is not "
                "supported. Replace it by a Load or a Generator."
            )
    for generator in dss.Generators:
        if cause := _GENERATOR_MODELS.get(generator.Model()):
            yield (
                f"Generator.{generator.Name()} {cause}, which is not supported. Give it model=1 "
                "and its kvar."
            )


def _dispatch_by_load(dss: Any, enabled: Enabled) -> Iterator[str]:
    value = dss.Properties.Value
    for kind, triggers in _DISPATCH_TRIGGERS.items():
        for name in enabled(kind):
            if value("DispMode").lower() == "loadlevel" and any(float(value(t)) for t in triggers):
                yield (
                    f"{name} switches with the load (DispMode=LoadLevel), which is not supported. "
                    "Remove DispMode, and give its output."
                )


def _power_factors(dss: Any) -> Iterator[str]:
    for elements in (dss.Loads, dss.Generators, dss.PVsystems, dss.Storages):
        for _ in elements:
            pf = dss.Properties.Value("PF")
            # The engine prints dashes for the 0/0 of an element without power.
            if pf.strip("-") and abs(float(pf)) > 1:
                hint = f" For {pf} %, write {float(pf) / 100:g}." if abs(float(pf)) <= 100 else ""
                yield f"{dss.CktElement.Name()} has pf={pf}, which is not from -1 to 1.{hint}"


def _frequencies(dss: Any) -> Iterator[str]:
    solved = dss.Solution.Frequency()
    for source in dss.Vsources:
        if not isclose(own := source.Frequency(), solved):
            yield (
                f"Vsource.{source.Name()} runs at {own:g} Hz, but the circuit is solved at "
                f'{solved:g} Hz, where it gives no voltage. Put "Set DefaultBaseFrequency={own:g}" '
                'before "New Circuit".'
            )


def _guessed_bases(dss: Any) -> Iterator[str]:
    """Without a list, the engine picks from one of its own. That is right only by luck."""
    rated = [source.BasekV() for source in dss.Vsources]
    for transformer in dss.Transformers:
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            rated.append(transformer.kV())
    levels = {kv * factor for kv in rated for factor in (1, sqrt(3))}
    guesses = [
        base
        for base in dss.Settings.VoltageBases()
        if not any(isclose(base, kv, rel_tol=_SAME_LEVEL) for kv in levels)
    ]
    wrong: dict[float, str] = {}
    for index, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        for base in guesses:
            if isclose(base, sqrt(3) * dss.Bus.kVBase()):
                wrong.setdefault(base, f'{base:g} kV for bus "{bus}"')
    if wrong:
        yield (
            f"the script lists no voltage bases, so the engine guesses {', '.join(wrong.values())}."
            ' No source or transformer has such a rating. Put "Set VoltageBases=[...]", with the '
            'nominal line-to-line kV, before "CalcVoltageBases".'
        )
