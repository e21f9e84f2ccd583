"""Whole processes, timed from outside."""

import sys
import tempfile
import time
from dataclasses import dataclass

import psutil

STUDY = [sys.executable, "-m", "powerflow_adapters", "study"]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


def measure(command, *, memory=False):
    """Run a command. Its memory, summed over all its processes, is sampled only on request."""
    before, started, peak = psutil.Process().cpu_times(), time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=output)
        while memory and process.poll() is None:
            peak = max(peak, _resident_bytes(process))
            time.sleep(0.1)
        process.communicate()
        seconds, after = time.perf_counter() - started, psutil.Process().cpu_times()
        output.seek(0)
        text = output.read()
    if process.returncode:
        raise RuntimeError(f"{command} ended with status {process.returncode}:\n{text}")
    cpu = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return Measurement(seconds, cpu, peak / 1e6, text)


def _resident_bytes(process):
    try:
        return sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0
