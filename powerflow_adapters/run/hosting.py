"""What a hosting search found, as users meet it and in its folder."""

from __future__ import annotations

import json
import os
import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from powerflow_adapters.results import capacities
from powerflow_adapters.results.capacities import REPORT, SUMMARY, TABLE, Capacities, Capacity
from powerflow_adapters.results.formats import counted
from powerflow_adapters.run.folder import Folder, Outputs
from powerflow_adapters.run.journal import Codec

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Hosting:
    """The results of `Study.hosting`, or of an earlier search through `Hosting.load`.

    Attributes:
        settings: Every setting that was used, defaults included, under the study file's keys.
        warnings: What the reader should know before relying on the numbers.

    >>> import powerflow_adapters as pfa
    >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
    >>> hosting = pfa.Study("ieee37", noon).hosting(["724"])
    >>> hosting.table.loc[0, "limit"]
    'overvoltage at 724'
    """

    settings: dict[str, Any]
    warnings: tuple[str, ...]
    _found: Capacities

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Hosting:
        """Read the capacities that a search left in a folder.

        Raises:
            ResultsError: If the folder holds no finished search, or a damaged one.

        >>> import tempfile
        >>> import powerflow_adapters as pfa
        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pfa.Study("ieee37", noon).hosting(["724"], out=folder, report=False)
        ...     pfa.Hosting.load(folder)
        <Hosting capacity of 1 bus over 2 steps>
        """
        return hosting_of(capacities.read_capacities(Path(folder).expanduser()))

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the outputs to a folder. Other capacities there move to its `earlier/`.

        >>> import os, tempfile
        >>> import powerflow_adapters as pfa
        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pfa.Study("ieee37", noon).hosting(["724"]).save(folder)
        ...     sorted(name for name in os.listdir(folder) if name.startswith("hosting"))
        ['hosting.csv', 'hosting.html', 'hosting.json']
        """
        with HostingFolder(Path(folder).expanduser(), report=report) as out:
            out.publish(capacities_of(self))

    def report(self) -> str:
        """The map and the table, as one HTML page that works offline.

        >>> import powerflow_adapters as pfa
        >>> noon = {"file": "august-2012", "start": "2012-08-01 11:00", "end": "2012-08-01 11:05"}
        >>> "overvoltage at 724" in pfa.Study("ieee37", noon).hosting(["724"]).report()
        True
        """
        return _rendered(capacities_of(self))

    def __repr__(self) -> str:
        buses, steps = counted(len(self._found.rows), "bus"), counted(self._found.steps, "step")
        return f"<Hosting capacity of {buses} over {steps}>"

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each bus: the columns of hosting.csv, and its `status` and `risk`."""
        import pandas as pd

        names = (*capacities.COLUMNS, "status", "risk")
        return pd.DataFrame({n: [getattr(row, n) for row in self._found.rows] for n in names})


def hosting_of(found: Capacities) -> Hosting:
    """Capacities as users meet them."""
    return Hosting(found.settings, found.warnings, found)


def capacities_of(hosting: Hosting) -> Capacities:
    """The data behind them, with any public field that `dataclasses.replace` has changed."""
    return replace(hosting._found, settings=hosting.settings, warnings=hosting.warnings)


class HostingFolder(Folder):
    """Its files have names of their own, so that they can stand beside a study's."""

    def __init__(self, path: Path, *, report: bool) -> None:
        outputs = Outputs([TABLE], SUMMARY, REPORT, "hosting.sqlite", Codec(_encoded, _decoded))
        super().__init__(path, outputs, [] if report else [REPORT])

    def publish(self, found: Capacities) -> None:
        """Write all outputs."""
        tables = {TABLE: capacities.table_text(found)}
        self.put(tables, partial(capacities.summary_text, found), found.inputs)
        self.complete(found)

    def complete(self, found: Capacities) -> None:
        """Add the report, if it is wanted and missing."""
        self.add_report(partial(_rendered, found))


def _rendered(found: Capacities) -> str:
    from powerflow_adapters.report.hosting_page import render  # Jinja is slow to import

    return render(found)


def _encoded(part: list[Capacity]) -> tuple[str, bytes, bytes]:
    return "", zlib.compress(json.dumps([row._asdict() for row in part]).encode(), 1), b""


def _decoded(_shape: str, texts: bytes, _numbers: bytes) -> list[Capacity]:
    return [capacities.capacity_of(entry) for entry in json.loads(zlib.decompress(texts))]
