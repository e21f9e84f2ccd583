"""PV curtailment on distribution feeders, at a stated joint risk of breaking their limits.

A `Study` names a feeder, its PV and their profiles, and running it gives `Results`. Each package
imports only those before it: `feeders` and `backends` give power flows, `opf` solves one step,
`inputs` reads tables, `results` holds and stores answers, `hosting` searches for capacities,
`report` presents answers, `definition` checks a study's keys, and `run` solves its steps. `study`
and `cli` are the two ways in.
Without a study, `constraints` puts a feeder's limits into a model of the user's own.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from powerflow_adapters.backends import Backend, FeederError, Injections, load_feeder
    from powerflow_adapters.constraints.within import within_limits
    from powerflow_adapters.definition.faults import StudyError
    from powerflow_adapters.results.storage import ResultsError
    from powerflow_adapters.run.hosting import Hosting
    from powerflow_adapters.run.results import Results
    from powerflow_adapters.study import Study

__all__ = [
    "Backend",
    "FeederError",
    "Hosting",
    "Injections",
    "Results",
    "ResultsError",
    "Study",
    "StudyError",
    "load_feeder",
    "within_limits",
]

# Names are imported when first used, so that the command's --help does not wait for numpy.
_MODULE_OF = {
    "Backend": "backends",
    "FeederError": "backends",
    "Injections": "backends",
    "load_feeder": "backends",
    "within_limits": "constraints.within",
    "Hosting": "run.hosting",
    "Results": "run.results",
    "ResultsError": "results.storage",
    "Study": "study",
    "StudyError": "definition.faults",
}


def __getattr__(name: str) -> Any:
    if name == "backends":
        return import_module(f"{__name__}.backends")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
