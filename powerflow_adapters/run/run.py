"""One run of a study: take what is already solved, solve the rest, and gather the results."""

import copy
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.definition.keys import Definition
from powerflow_adapters.opf.methods import StudyMethod
from powerflow_adapters.results import fingerprint
from powerflow_adapters.results.object_digest import object_digest
from powerflow_adapters.results.outcomes import SOLVED, WARNING_SEPARATOR, Outcomes
from powerflow_adapters.results.record import Description, Record
from powerflow_adapters.results.storage import read_record
from powerflow_adapters.run.folder import OutputFolder
from powerflow_adapters.run.journal import Journal
from powerflow_adapters.run.progress import Progress
from powerflow_adapters.run.steps import StepSolver
from powerflow_adapters.run.workers import runs_of, solve_steps

log = logging.getLogger(__name__)

_UNSOLVED = {
    "unsafe": "No curtailment keeps the risk within ε. The least risky set-points are given.",
    "infeasible": "The method finds no set-points, though safe ones exist. The least risky are "
    "given.",
    "diverged": "The power flow has no solution, even with all PV off.",
    "risky": "The risk is above ε.",
    "undecided": "The risk is too near ε to tell whether it is above or below.",
}


@dataclass(frozen=True)
class Run:
    """A study's definition with the choices of one call of `Study.run`."""

    definition: Definition
    methods: list[StudyMethod]
    samples: int
    jobs: int | None
    scheduler: Any
    progress: bool

    @property
    def names(self) -> list[str]:
        """Of the methods."""
        return [method.name for method in self.methods]

    @property
    def settings(self) -> dict[str, Any]:
        """The definition's settings with this run's choices."""
        return copy.deepcopy(self.definition.settings) | {
            "methods": self.names,
            "samples": self.samples,
        }

    @property
    def versions(self) -> dict[str, str]:
        """Of the software behind the numbers."""
        engine = self.definition.layout.engine
        return fingerprint.versions() | ({"engine": engine} if engine else {})

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The fingerprint: two runs with the same one give the same numbers."""
        settings = {key: fingerprint.shown(value) for key, value in self.settings.items()}
        del settings["title"]
        software = fingerprint.digest(self.versions, fingerprint.code_digest())
        methods = {f"the method {method.name}": object_digest(method) for method in self.methods}
        return settings | methods | self.definition.digests | {"the software": software}

    def into(self, path: Path, *, report: bool) -> Record:
        """Run with a folder that keeps each step as it comes, and the outputs in the end."""
        inputs = self.inputs
        with OutputFolder(
            path, report=report, loads=bool(self.definition.timeline.loads)
        ) as folder:
            if folder.holds(inputs):
                log.info("%s already holds this study's results. Nothing is solved again.", path)
                record = read_record(path)
                if record.settings["title"] == self.definition.settings["title"]:
                    folder.journal.forget(inputs)
                    folder.complete(record)
                else:
                    record = replace(record, settings=self.settings)
                    folder.publish(record)
            else:
                folder.make_room(inputs)
                record = self.solve(folder.journal)
                folder.journal.commit()
                folder.publish(record)
        return record

    def solve(self, journal: Journal | None = None) -> Record:
        """Solve every step that the journal does not have."""
        definition, inputs, steps = self.definition, self.inputs, len(self.definition.timeline)
        sites = len(definition.curtailment.sites)
        caps = definition.settings["setpoint"] == "cap"
        outcomes = Outcomes.blank(steps, len(self.methods), sites, len(definition.controls), caps)
        solved = np.zeros(steps, dtype=bool)
        for start, part in journal.parts(inputs) if journal else ():
            outcomes.insert(start, part)
            solved[start : start + len(part)] = True
        if done := int(solved.sum()):
            log.info("Resuming: %s of %s steps are solved already.", f"{done:,}", f"{steps:,}")
        progress = Progress(steps, done, shown=self.progress)

        def deliver(start: int, part: Outcomes) -> None:
            if journal:
                journal.add(inputs, start, part)
            outcomes.insert(start, part)
            progress.advance(len(part))

        solver = StepSolver(
            definition.curtailment,
            tuple(self.methods),
            self.samples,
            definition.settings["seed"],
            definition.controls,
            definition.errors.held_out,
            definition.checksums,
        )
        try:
            solve_steps(
                solver,
                definition.timeline,
                runs_of(~solved),
                deliver,
                jobs=self.jobs,
                scheduler=self.scheduler,
            )
        finally:
            progress.close()
        warnings = (*definition.notes, *self._warnings(outcomes))
        return Record(
            settings=self.settings,
            versions=self.versions,
            warnings=warnings,
            layout=definition.layout,
            inputs=inputs,
            descriptions={
                m.name: Description(m.summary, m.nonlinear, m.method is None, m.from_history)
                for m in self.methods
            },
            nodes=definition.nodes,
            controls=definition.controls,
            timeline=definition.timeline,
            outcomes=outcomes,
            ratings=tuple(definition.curtailment.ratings),
            rated_places=definition.rated_places,
            origin=definition.origin,
        )

    def _warnings(self, outcomes: Outcomes) -> Iterator[str]:
        """Each kind of trouble once, with the methods and the number of steps that had it."""
        status, cells = outcomes.columns["status"], outcomes.columns["warnings"]
        where: dict[str, NDArray[np.bool_]] = {}
        for kind in sorted(set(status.ravel().tolist()) - set(SOLVED)):
            where[_UNSOLVED.get(kind, f'The status is "{kind}".')] = status == kind
        for cell in Counter(cells[cells != ""].tolist()):
            for sentence in cell.split(WARNING_SEPARATOR):
                where[sentence] = where.get(sentence, False) | (cells == cell)
        for sentence, found in where.items():
            steps = np.flatnonzero(found.any(axis=1))
            methods = ", ".join(np.array(self.names)[found.any(axis=0)])
            first = self.definition.timeline.labels[steps[0]]
            when = first if len(steps) == 1 else f"{len(steps):,} steps, the first {first}"
            yield f"{methods} at {when}: {sentence}"
