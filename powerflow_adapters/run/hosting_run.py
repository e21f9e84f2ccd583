"""One hosting search: take the buses that are already done, search the rest, and gather them."""

import json
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from powerflow_adapters.backends.names import listed
from powerflow_adapters.definition.faults import StudyError
from powerflow_adapters.definition.hosting import every_bus
from powerflow_adapters.definition.keys import Definition
from powerflow_adapters.definition.new_site import question_of
from powerflow_adapters.hosting.checked import CheckedSearch
from powerflow_adapters.hosting.question import Question
from powerflow_adapters.results import fingerprint
from powerflow_adapters.results.capacities import Capacities, Capacity, read_capacities
from powerflow_adapters.results.formats import counted
from powerflow_adapters.results.sites import site_entry
from powerflow_adapters.run.hosting import HostingFolder
from powerflow_adapters.run.journal import Journal
from powerflow_adapters.run.progress import Progress
from powerflow_adapters.run.workers import runs_of, solve_steps

log = logging.getLogger(__name__)

# Those of a study's settings that have a say in its capacities.
_USED = ("feeder", "backend", "profiles", "loads", "seed", "eps", "v_max", "v_min", "monitor")
_ALSO_USED = ("loading_max", "ratings", "controls", "uncertainty", "existing_pv", "pv")


@dataclass(frozen=True, eq=False)
class BusSolver:
    """All that a worker process needs."""

    question: Question
    checksums: Mapping[str, str]

    def __getstate__(self) -> dict[str, Any]:
        return {"question": self.question, "checksums": self.checksums}

    @cached_property
    def search(self) -> CheckedSearch:
        """It keeps what all buses share, so each process has its own."""
        return CheckedSearch(self.question)

    def solve(self, start: int, buses: Sequence[str], seconds: float) -> list[Capacity]:
        """Search the buses in order, until all are done or the time is up."""
        deadline, found = time.monotonic() + seconds, []
        for bus in buses:
            try:
                found.append(self.search.capacity(bus))
            except Exception as error:
                error.add_note(f"This happened with the new site at bus {bus}.")
                raise
            if time.monotonic() >= deadline:
                break
        return found


class HostingRun:
    """A study's definition with the choices of one call of `Study.hosting`."""

    def __init__(
        self,
        definition: Definition,
        buses: list[str] | None,
        jobs: int | None,
        scheduler: Any,
        progress: bool,
    ) -> None:
        self._definition, self._buses = definition, buses or every_bus(definition.backend)
        self._jobs, self._scheduler, self._progress = jobs, scheduler, progress
        if not self._buses:
            raise StudyError(["feeder: it has no bus besides its source where a site can stand."])
        self._question, self._notes = question_of(definition, definition.curtailment.sites[0].bus)

        site = site_entry(self._question.sites[-1])
        hosting = {"max_kw": self._question.max_kw, "kva_per_kw": site["kva"]}
        hosting |= {key: site[key] for key in ("pf", "volt_var", "volt_watt") if key in site}
        hosting |= {"priority": site.get("priority", "var"), "follows": definition.hosting.follows}
        settings = {key: definition.settings[key] for key in (*_USED, *_ALSO_USED)}
        settings["hosting"] = hosting | {"buses": self._buses}
        self._settings = json.loads(json.dumps(settings))
        engine = definition.layout.engine
        self._versions = fingerprint.versions() | ({"engine": engine} if engine else {})
        self._inputs = {key: fingerprint.shown(value) for key, value in self._settings.items()}
        self._inputs |= definition.digests
        self._inputs["the software"] = fingerprint.digest(self._versions, fingerprint.code_digest())

    def into(self, path: Path, *, report: bool) -> Capacities:
        """Run with a folder that keeps each bus as it comes, and the outputs in the end."""
        with HostingFolder(path, report=report) as folder:
            if folder.holds(self._inputs):
                log.info("%s already holds these capacities. Nothing is searched again.", path)
                found = read_capacities(path)
                folder.journal.forget(self._inputs)
                folder.complete(found)
            else:
                folder.make_room(self._inputs)
                found = self.solve(folder.journal)
                folder.journal.commit()
                folder.publish(found)
        return found

    def solve(self, journal: Journal | None = None) -> Capacities:
        """Search every bus that the journal does not have."""
        definition, buses = self._definition, list(dict.fromkeys(self._buses))
        solver = BusSolver(self._question, definition.checksums)
        parts = journal.parts(self._inputs) if journal else ()
        found = {row.bus: row for _, part in parts for row in part}
        if found:
            log.info("Resuming: %s of %s buses are done already.", len(found), len(buses))
        else:
            with threadpool_limits(1):
                if unsafe := solver.search.without_new_site():
                    found = {bus: unsafe._replace(bus=bus) for bus in buses}
        progress = Progress(len(buses), len(found), shown=self._progress, items="buses")

        def deliver(start: int, part: list[Capacity]) -> None:
            if journal:
                journal.add(self._inputs, start, part)
            found.update((row.bus, row) for row in part)
            progress.advance(len(part))

        missing = runs_of(np.array([bus not in found for bus in buses]))
        try:
            solve_steps(solver, buses, missing, deliver, jobs=self._jobs, scheduler=self._scheduler)
        finally:
            progress.close()
        labels = definition.timeline.labels
        return Capacities(
            [found[bus] for bus in self._buses],
            self._settings,
            self._versions,
            (*self._warnings([found[bus] for bus in buses]), *self._notes, *definition.notes),
            definition.layout,
            len(labels),
            (labels[0], labels[-1]),
            self._inputs,
        )

    def _warnings(self, rows: Sequence[Capacity]) -> Iterator[str]:
        """Each kind of trouble once, with the buses that had it."""
        where: dict[str, list[str]] = {}
        for row in rows:
            for sentence in row.warnings:
                where.setdefault(sentence, []).append(row.bus)
        for sentence, buses in where.items():
            place = counted(len(buses), "bus") if len(buses) > 3 else f"bus {listed(buses)}"
            yield sentence if len(buses) == len(rows) else f"At {place}: {sentence}"
