"""What a study found: totals for each method, and tables over time."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from powerflow_adapters.backends.protocol import Layout
from powerflow_adapters.results.formats import counted
from powerflow_adapters.results.record import Record
from powerflow_adapters.results.storage import read_record
from powerflow_adapters.run.folder import OutputFolder

if TYPE_CHECKING:
    import pandas as pd

    from powerflow_adapters.results.tables import Tables


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The results of `Study.run`, or of an earlier run through `Results.load`.

    The tables are pandas objects, built when first asked for. Their columns are those of the
    output files.

    Attributes:
        settings: Every setting that was used, defaults included, under the study file's keys.
        versions: Of Python, this package, the libraries behind the numbers, and the engine.
        warnings: What the reader should know before relying on the numbers.
        layout: The feeder's buses, branches and loads.

    >>> import powerflow_adapters as pfa
    >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
    >>> results = pfa.Study.default(profiles=noon).run(["deterministic", "boole"], samples=0)
    >>> results.summary["guaranteed_steps"].to_dict()
    {'deterministic': 0, 'boole': 2}
    >>> len(results.steps), len(results.setpoints)
    (4, 64)
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    warnings: tuple[str, ...]
    layout: Layout
    _record: Record
    _folder: Path | None = None

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Results:
        """Read the results that a study left in a folder.

        Columns that this release does not know are left out, and figures whose column is absent
        are NaN.

        Raises:
            ResultsError: If the folder holds no finished study, or a damaged one.

        >>> import tempfile
        >>> import powerflow_adapters as pfa
        >>> study = pfa.Study.default(profiles={"file": "august-2012", "end": "2012-08-01 00:05"})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = study.run(["boole"], out=folder, report=False)
        ...     pfa.Results.load(folder)
        <Results of boole at 2 steps>
        """
        path = Path(folder).expanduser()
        return replace(results_of(read_record(path)), _folder=path.absolute())

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the outputs to a folder. Other results there move to its `earlier/`.

        >>> import os, tempfile
        >>> import powerflow_adapters as pfa
        >>> study = pfa.Study.default(profiles={"file": "august-2012", "end": "2012-08-01 00:05"})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.run(["boole"]).save(folder, report=False)
        ...     sorted(name for name in os.listdir(folder) if name.endswith(".csv"))
        ['positions.csv', 'setpoints.csv', 'steps.csv', 'timeline.csv']
        """
        loads = bool(self._record.timeline.loads)
        with OutputFolder(Path(folder).expanduser(), report=report, loads=loads) as out:
            out.publish(record_of(self))

    def report(self) -> str:
        """The report, as one HTML page that works offline.

        >>> import powerflow_adapters as pfa
        >>> study = pfa.Study.default(profiles={"file": "august-2012", "end": "2012-08-01 00:05"})
        >>> "No curtailment is needed" in study.run(["boole"]).report()
        True
        """
        from powerflow_adapters.report.page import render

        return render(record_of(self))

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        method: str | None = None,
        time: str | datetime | None = None,
        feeder: Any = None,
    ) -> Path:
        """Write one step's set-points, loads and control positions as a file for the engine.

        It warns if the step's set-points are not known to be safe.

        Args:
            path: Of a `.dss` script, pandapower `.json` file or MATPOWER `.m` case, as the feeder
                is. It replaces only an earlier export that was not edited.
            method: By default the one that the report shows.
            time: The start of the step. By default the one with the most curtailment, or with
                the highest risk for a method that only judges.
            feeder: The study's feeder, if it has moved or was an object in memory.

        Returns:
            The path, with the engine's suffix if it had none.

        Raises:
            ResultsError: If the feeder has changed or is gone, or another file is in the way.

        >>> import pathlib, tempfile
        >>> import powerflow_adapters as pfa
        >>> case = '''
        ... mpc.baseMVA = 10;
        ... mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.1 0 0 0 1 1 0 11 1 1.1 0.9];
        ... mpc.gen = [1 0 0 9 -9 1 10 1 9 0];
        ... mpc.branch = [1 2 0.3 0.2 0 0 0 0 0 0 1];
        ... '''
        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> with tempfile.TemporaryDirectory() as name:
        ...     folder = pathlib.Path(name)
        ...     _ = (folder / "line.m").write_text(case)
        ...     results = pfa.Study(folder / "line.m", noon, [{"bus": 2, "kw": 3000}]).run()
        ...     results.export(folder / "noon", time="2012-08-01 11:00").name
        'noon.m'
        """
        from powerflow_adapters.run.export import export

        record, file = record_of(self), Path(path).expanduser()
        done = export(record, file, method=method, time=time, feeder=feeder, folder=self._folder)
        for text in done.warnings:
            warnings.warn(text, stacklevel=2)
        return done.path

    def __repr__(self) -> str:
        methods = ", ".join(self._record.methods)
        return f"<Results of {methods} at {counted(len(self._record.timeline), 'step')}>"

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Totals over all steps, unsafe ones included, with a row for each method."""
        return self._tables.summary()

    @cached_property
    def daily(self) -> pd.DataFrame:
        """Cost by local calendar day, with a column for each method."""
        return self._tables.daily()

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each step and method."""
        return self._tables.steps()

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """A row for each step, method and site."""
        return self._tables.setpoints()

    @cached_property
    def positions(self) -> pd.DataFrame:
        """A row for each step, method and control. Set-points are safe only with these."""
        return self._tables.positions()

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """A row for each step: its `hours`, the sites' total `forecast_kw`, and the `load`."""
        return self._tables.profiles()

    @cached_property
    def binding(self) -> pd.DataFrame:
        """For each method, what binds or is to blame, and at how many `steps`.

        Where ratings are held, a row names either a `node` or an `element`, and the other is empty.
        """
        return self._tables.binding()

    @cached_property
    def _tables(self) -> Tables:
        from powerflow_adapters.results.tables import Tables

        return Tables(record_of(self))


def results_of(record: Record) -> Results:
    """A record as users meet it."""
    return Results(record.settings, record.versions, record.warnings, record.layout, record)


def record_of(results: Results) -> Record:
    """The data behind results, with any public field that `dataclasses.replace` has changed."""
    return replace(
        results._record,
        settings=results.settings,
        versions=results.versions,
        warnings=results.warnings,
        layout=results.layout,
    )
