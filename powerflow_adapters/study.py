"""The public face of a study."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import jointbounds as jb
from powerflow_adapters.definition import sizes
from powerflow_adapters.definition.faults import Faults, shown
from powerflow_adapters.definition.hosting import checked_buses
from powerflow_adapters.definition.keys import KEYS, checked_samples, definition_of
from powerflow_adapters.definition.methods import check_given, check_history, checked_methods
from powerflow_adapters.definition.sites import NO_SITE
from powerflow_adapters.definition.study_file import DEFAULT_STUDY, read_keys
from powerflow_adapters.results.formats import counted
from powerflow_adapters.run.hosting import Hosting, hosting_of
from powerflow_adapters.run.results import Results, results_of
from powerflow_adapters.run.run import Run


class Study:
    """PV curtailment on one feeder, over all steps of its profiles.

    The arguments are the keys of a study file, with the same defaults where they are left out.
    A table is a dict, and wherever a file of data is named, a pandas object will do as well.
    Everything is read and checked at once.

    Args:
        feeder: Anything that `load_feeder` takes.
        profiles: PV and load over time: a path, a DataFrame, "august-2012", or a dict of one
            of those as `file` and options for reading it.
        pv: The sites: dicts or DataFrame rows of `bus`, `kw`, and optionally `name`, `kva` and
            the keys of `inverters`. Only `hosting` does without any.
        title: Of the report.
        backend: The engine, if not the one that the file's type suggests.
        loads: A profile for each load: "model" for the model's own shapes, or a table like
            `profiles` with columns named after loads or their buses.
        inverters: Defaults for the sites in `pv`: `pf`, `volt_var`, `volt_watt`, `priority` and
            `curtailable`.
        existing_pv: Take the PV in the feeder's model as sites, too, with their own inverters.
            A dict of the keys of `inverters` does so, and changes them.
        methods: Those to compare, as names or as objects with `solve(model)`. By default
            `joint-ac`, or on "ieee37" the default study's six.
        given: Your own set-points, for the method "given" to judge: a table like `profiles`.
        samples: The nonlinear power flows that check each step and method: 10,000, or 0 for none.
        seed: Of all random draws.
        eps: The highest allowed probability that any voltage or loading leaves its limits: 0.01.
        v_max: The upper voltage limit: 1.05 pu.
        v_min: The lower limit, if any.
        monitor: Buses or nodes whose voltage counts. By default, all but the source bus.
        loading_max: The share of its rating that a line or transformer may carry: 1.0. False
            holds voltages alone.
        ratings: In A or kVA by element, in place of the model's.
        setpoint: Each site gives up a "share" of whatever comes, or gets a "cap" in kW.
        controls: Whether regulators and capacitors "settle" at the set-points or stay "fixed".
        linearize: At the "design-point", or at "no-load", which is the default on "ieee37".
        reactive: Let inverters inject or absorb reactive power within their rating.
        boole_n: The n of the two Boole methods, if not the number of rows.
        costs: The weights of the cost's terms.
        uncertainty: The forecast errors: assumed, or taken from a history.
        hosting: The new site of `Study.hosting`: `buses`, `max_kw`, `kva_per_kw`, `follows`, `pf`,
            `volt_var`, `volt_watt` and `priority`.

    Raises:
        StudyError: With every fault that was found.

    >>> import pandas as pd
    >>> import powerflow_adapters as pfa
    >>> times = pd.date_range("2012-08-01 11:00", periods=2, freq="h")
    >>> noon = pd.DataFrame({"pv": [0.8, 0.9], "load": 0.3}, times)
    >>> pfa.Study("ieee37", noon, [{"bus": "724", "kw": 2000}], eps=0.05)
    <Study on ieee37: 1 site, 2 steps>
    """

    def __init__(
        self,
        feeder: Any,
        profiles: Any,
        pv: Any = None,
        *,
        title: str | None = None,
        backend: str | None = None,
        loads: Any = None,
        inverters: Mapping[str, Any] | None = None,
        existing_pv: bool | Mapping[str, Any] | None = None,
        methods: Sequence[str | jb.methods.Method] | None = None,
        given: Any = None,
        samples: int | None = None,
        seed: int | None = None,
        eps: float | None = None,
        v_max: float | None = None,
        v_min: float | None = None,
        monitor: Sequence[str | int] | None = None,
        loading_max: float | Literal[False] | None = None,
        ratings: Mapping[str, float] | None = None,
        setpoint: Literal["share", "cap"] | None = None,
        controls: Literal["settle", "fixed"] | None = None,
        linearize: Literal["design-point", "no-load"] | None = None,
        reactive: bool | None = None,
        boole_n: int | None = None,
        costs: Mapping[str, Any] | None = None,
        uncertainty: Mapping[str, Any] | None = None,
        hosting: Mapping[str, Any] | None = None,
    ) -> None:
        arguments = locals()
        self._definition = definition_of({key: arguments[key] for key in KEYS}, Path())

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **changes: Any) -> Study:
        """Read a study file.

        Args:
            path: Of the TOML file.
            **changes: Keys that replace the file's. None removes one. Like the file's own
                paths, those given here are relative to the file.

        >>> import pathlib, tempfile
        >>> text = '''
        ... feeder = "ieee37"
        ... profiles = "august-2012"
        ... pv = [{ bus = "724", kw = 2000 }]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.toml")
        ...     _ = path.write_text(text)
        ...     Study.from_file(path, eps=0.05)
        <Study on ieee37: 1 site, 1,440 steps>
        """
        file = Path(path).expanduser()
        return cls._from_keys(read_keys(file) | changes, file.parent, str(path))

    @classmethod
    def default(cls, **changes: Any) -> Study:
        """The setting of Baker and Toomey (2017) on public data: five days on IEEE-37, 16 sites.

        Args:
            **changes: Keys that replace the default study's. None removes one.

        >>> Study.default(profiles={"file": "august-2012", "end": "2012-08-01"})
        <Study on ieee37: 16 sites, 288 steps>
        """
        keys = read_keys(DEFAULT_STUDY)
        if changes.keys() & {"feeder", "profiles"}:
            del keys["title"]  # it names both
        return cls._from_keys(keys | changes, Path(), "")

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], folder: Path, source: str) -> Study:
        study = object.__new__(cls)
        study._definition = definition_of(keys, folder, source)
        return study

    def __repr__(self) -> str:
        definition = self._definition
        sites = counted(len(definition.settings["pv"]), "site")
        steps = counted(len(definition.timeline), "step")
        return f"<Study on {definition.settings['feeder']}: {sites}, {steps}>"

    def run(
        self,
        methods: Sequence[str | jb.methods.Method] | None = None,
        *,
        samples: int | None = None,
        out: str | os.PathLike[str] | None = None,
        report: bool = True,
        jobs: int | None = 1,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Results:
        """Solve every step with every method. The results do not depend on how work is split.

        Args:
            methods: In place of the study's own: names, or objects with `solve(model)`.
            samples: In place of the study's own.
            out: A folder for the outputs. Steps are kept there as they come, so that the same
                call goes on after an interruption. Without it, nothing is written.
            report: Whether the outputs include report.html.
            jobs: The number of processes. None starts up to four if the study proves long.
                With more than one, a script must make this call under
                `if __name__ == "__main__":`.
            scheduler: The address of a Dask scheduler, or a `distributed.Client`, in place of
                local processes.
            progress: Show progress on standard error.

        Raises:
            StudyError: If an argument is wrong.
            ResultsError: If `out` is in use, or holds other files under the outputs' names.

        >>> import jointbounds as jb
        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> results = Study.default(profiles=noon).run(["boole", jb.methods.Hunter()], samples=0)
        >>> results
        <Results of boole, hunter at 2 steps>
        >>> bool(results.summary.loc["hunter", "saving_vs_boole"] > 0)
        True
        """
        definition, faults = self._definition, Faults()
        if not definition.settings["pv"]:
            faults.add(NO_SITE)
        chosen = checked_methods(faults, definition.methods if methods is None else methods)
        check_given(faults, chosen, definition.timeline.given is not None)
        has_history = definition.errors.model.samples is not None
        check_history(faults, chosen, has_history, definition.settings["eps"])
        draws = checked_samples(
            faults, definition.settings["samples"] if samples is None else samples
        )
        faults.found += sizes.size_faults(
            len(definition.timeline),
            len(chosen),
            len(definition.settings["pv"]),
            len(definition.controls),
        )
        _check_workers(faults, jobs, scheduler)
        faults.raise_any()
        run = Run(definition.for_methods(chosen), chosen, draws, jobs, scheduler, progress)
        if out is None:
            return results_of(run.solve())
        return results_of(run.into(Path(out).expanduser(), report=report))

    def hosting(
        self,
        buses: Sequence[str | int] | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
        report: bool = True,
        jobs: int | None = 1,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Hosting:
        """Find how large one more site can be at each bus, if every step is to keep ε.

        Nothing is curtailed. The search goes up from zero and stops at the first limit. The other
        arguments are those of `run`, and buses take the place of its steps.

        Args:
            buses: Where the new site is tried, at one after the other: "712" for all its phases,
                or "712.1" for one. By default those of the study's `hosting`, or else every bus.

        Raises:
            StudyError: If an argument is wrong.
            ResultsError: If `out` is in use, or holds other files under the outputs' names.

        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> Study("ieee37", noon).hosting(["724", "741"])
        <Hosting capacity of 2 buses over 2 steps>
        """
        from powerflow_adapters.run.hosting_run import HostingRun

        definition, faults = self._definition, Faults()
        chosen = definition.hosting.buses
        if buses is not None:
            chosen = checked_buses(faults, "buses", buses, definition.backend)
        _check_workers(faults, jobs, scheduler)
        faults.raise_any()
        run = HostingRun(definition, chosen, jobs, scheduler, progress)
        if out is None:
            return hosting_of(run.solve())
        return hosting_of(run.into(Path(out).expanduser(), report=report))


def _check_workers(faults: Faults, jobs: int | None, scheduler: Any) -> None:
    if jobs is not None and not (isinstance(jobs, Integral) and 1 <= jobs <= sizes.MAX_JOBS):
        faults.add(f"jobs: {shown(jobs)} is not a whole number from 1 to {sizes.MAX_JOBS}.")
    elif scheduler is not None and jobs not in (None, 1):
        faults.add("jobs: the Dask scheduler decides how many workers there are. Leave it out.")
