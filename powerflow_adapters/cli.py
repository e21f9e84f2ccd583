"""The command `jointbounds-feeder`. Nothing heavy is imported before the arguments are read."""

import argparse
import atexit
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

DONE, FAILED, BAD_INPUT = 0, 1, 2

_PROGRAM = "jointbounds-feeder"
_GO_ON = "The solved steps are kept: give the same command again to go on."
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        if argv is None:
            _tune_own_process()
        with _console():
            status = arguments.command(arguments)
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # as after `| head`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        _say(
            f"Interrupted. {_GO_ON}" if arguments.command in (_study, _hosting) else "Interrupted."
        )
        return FAILED
    except Exception as error:
        if arguments.debug:
            raise
        return _explain(error, resumable=arguments.command in (_study, _hosting))


def _tune_own_process() -> None:
    # Steps are solved on one thread each, so the threads of BLAS need not even start.
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    # Looking for garbage among freshly imported modules takes a tenth of a short study's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Find the PV curtailment that keeps a feeder within its limits, "
        "at a stated joint risk.",
        epilog="Exit status: 0 done, 2 bad input, 1 anything else, such as steps without a "
        "solution.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        added = commands.add_parser(name, help=summary, description=sentence)
        added.set_defaults(command=run)
        added.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return added.add_argument

    option = command("study", _study, "run a study and compare the methods")
    option("file", nargs="?", metavar="STUDY.toml", help="without one, the default study runs")
    option("--out", default="results", metavar="DIR", help="for the outputs (default: results)")
    option("--methods", metavar="A,B", help="in place of the study's own, such as boole,joint")
    option(
        "--samples",
        type=int,
        metavar="N",
        help="nonlinear power flows that check each step and method (default: 10000; 0 for none)",
    )
    option("--jobs", type=int, metavar="N", help="processes (default: up to 4, in a long study)")
    option("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")
    option("--no-report", action="store_true", help="leave out report.html")

    option = command("hosting", _hosting, "find how much more PV fits at each bus")
    option("file", nargs="?", metavar="STUDY.toml", help="without one, the default study is used")
    option("--buses", metavar="A,B", help="such as 712,724.1 (default: every bus)")
    option("--out", default="results", metavar="DIR", help="for the outputs (default: results)")
    option("--jobs", type=int, metavar="N", help="processes (default: up to 4, in a long search)")
    option("--scheduler", metavar="ADDRESS", help="search on this Dask cluster")
    option("--no-report", action="store_true", help="leave out hosting.html")

    option = command("inspect", _inspect, "show how a feeder or a data file is read")
    option("feeder", metavar="FILE", help="ieee37, a .dss, .m or .json feeder, or a data file")
    option("--backend", metavar="NAME", help="the engine (default: by the file's type)")
    option(
        "--starter",
        nargs="?",
        const="study.toml",
        metavar="FILE",
        help="also write a study file to start from (default: study.toml)",
    )

    option = command("report", _report, "rebuild the report from stored results")
    option("folder", nargs="?", default="results", metavar="DIR", help="(default: results)")
    option("--out", metavar="FILE", help="(default: report.html in that folder)")

    option = command("export", _export, "write one step of stored results for the feeder's engine")
    option("folder", nargs="?", default="results", metavar="DIR", help="(default: results)")
    option("--method", metavar="NAME", help="(default: the one that the report shows)")
    option("--time", metavar="TIME", help='such as "2012-08-01 12:00" (default: the hardest step)')
    option("--out", metavar="FILE", help="(default: named after both, in that folder)")
    option("--feeder", metavar="FILE", help="the study's feeder, if it has moved")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(_PROGRAM, version("jointbounds"))
        parser.exit()


def _study(arguments: argparse.Namespace) -> int:
    from powerflow_adapters import Study
    from powerflow_adapters.report.terminal import comparison
    from powerflow_adapters.run.results import record_of

    flags = {"methods": arguments.methods, "samples": arguments.samples}
    changes = {key: value for key, value in flags.items() if value is not None}
    if arguments.file is None:
        study = Study.default(**changes)
    else:
        study = Study.from_file(arguments.file, **changes)
    results = study.run(
        out=arguments.out,
        report=not arguments.no_report,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        progress=True,
    )
    record = record_of(results)
    print(comparison(record))
    first = Path(arguments.out, "summary.json" if arguments.no_report else "report.html")
    print(f"\nThe results are in {arguments.out}. Start with {first}.")
    # To find a step risky is an answer, not a failure.
    failures = (
        row["unsolved_steps"] - row["risky_steps"] - row["undecided_steps"]
        for row in record.totals.values()
    )
    return FAILED if any(failures) else DONE


def _hosting(arguments: argparse.Namespace) -> int:
    from powerflow_adapters import Study
    from powerflow_adapters.report.hosting_text import as_text
    from powerflow_adapters.results.capacities import REPORT, TABLE
    from powerflow_adapters.run.hosting import capacities_of

    study = Study.default() if arguments.file is None else Study.from_file(arguments.file)
    found = study.hosting(
        None if arguments.buses is None else [bus.strip() for bus in arguments.buses.split(",")],
        out=arguments.out,
        report=not arguments.no_report,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        progress=True,
    )
    print(as_text(capacities_of(found)))
    first = Path(arguments.out, TABLE if arguments.no_report else REPORT)
    print(f"\nThe results are in {arguments.out}. Start with {first}.")
    return DONE


def _inspect(arguments: argparse.Namespace) -> int:
    from powerflow_adapters import StudyError, load_feeder
    from powerflow_adapters.inputs import InputError
    from powerflow_adapters.report import data_survey
    from powerflow_adapters.report.inspection import description, starter
    from powerflow_adapters.report.terminal import printable
    from powerflow_adapters.run.folder import write_new

    file = Path(arguments.feeder).expanduser()
    if arguments.backend is None and file.suffix.lower() in data_survey.SUFFIXES:
        if arguments.starter is not None:
            raise StudyError([f"--starter needs a feeder, and {file} is a data file."])
        try:
            print(data_survey.description(file))
        except InputError as error:
            _say(printable(str(error)))
            return BAD_INPUT
        return DONE
    feeder = load_feeder(arguments.feeder, backend=arguments.backend)
    text = description(feeder, arguments.feeder)
    if arguments.starter is not None:
        path = Path(arguments.starter).expanduser()
        write_new(path, starter(feeder, arguments.feeder, arguments.backend, path.parent))
        text += f"\n\nWrote {path}. Run it with: {_PROGRAM} study {path}"
    print(text)
    return DONE


def _report(arguments: argparse.Namespace) -> int:
    from powerflow_adapters import Hosting
    from powerflow_adapters.report.terminal import printable
    from powerflow_adapters.results import capacities, storage
    from powerflow_adapters.results.seal import EDITED
    from powerflow_adapters.run.folder import write_page, write_report

    folder = Path(arguments.folder).expanduser()
    is_hosting = (folder / capacities.SUMMARY).exists() and not (folder / storage.SUMMARY).exists()
    name = capacities.REPORT if is_hosting else storage.REPORT
    path = Path(arguments.out or folder / name).expanduser()
    if is_hosting:
        hosting = Hosting.load(folder)
        write_page(hosting.report, path)
        warnings = tuple(hosting.warnings)
    else:
        write_report(record := storage.read_record(folder), path)
        warnings = record.warnings
    for warning in warnings:
        if warning.endswith(EDITED):
            _say(printable(f"Warning: {warning}"))
    print(f"Wrote {path}.")
    return DONE


def _export(arguments: argparse.Namespace) -> int:
    from powerflow_adapters.report.terminal import printable
    from powerflow_adapters.results.storage import read_record
    from powerflow_adapters.run.export import export

    folder = Path(arguments.folder).expanduser()
    done = export(
        read_record(folder),
        Path(arguments.out).expanduser() if arguments.out else None,
        method=arguments.method,
        time=arguments.time,
        feeder=arguments.feeder,
        folder=folder,
    )
    for text in done.warnings:
        _say(printable(f"Warning: {text}"))
    print(printable(f"Wrote {done.path}, with the set-points of {done.method} at {done.time}."))
    return DONE


@contextmanager
def _console() -> Iterator[None]:
    """Show the package's notices, survive any encoding, and take a polite kill like Ctrl-C."""
    import logging
    import threading

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger(__package__), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    in_charge = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
        log.removeHandler(handler)
        log.setLevel(level)


def _explain(error: Exception, *, resumable: bool) -> int:
    """Say what went wrong, and return the exit status."""
    notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, ImportError):  # so the package's own errors may be out of reach too
        _say(f"{error}. Install jointbounds again, with its dependencies.")
        return FAILED

    from powerflow_adapters import FeederError, ResultsError, StudyError
    from powerflow_adapters.report.terminal import printable
    from powerflow_adapters.run.pools import WorkerError

    if isinstance(error, StudyError | FeederError | ResultsError):
        _say(printable(f"{error}{notes}"))
        return BAD_INPUT
    if isinstance(error, OSError | WorkerError):
        cause = re.sub(r"^\[Errno \d+\] ", "", str(error))
        _say(printable(f"{cause}{notes}"))
        if resumable:
            _say(_GO_ON)
    elif isinstance(error, MemoryError):
        _say("Memory ran out. Use fewer jobs, methods or steps.")
    else:
        cause = printable(f"{type(error).__name__}: {error}{notes}")
        _say(f"Unexpected {cause}\nAdd --debug to see where it happened.")
    return FAILED


def _say(message: str) -> None:
    print(message, file=sys.stderr)
