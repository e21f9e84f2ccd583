import pytest

from powerflow_adapters.backends.opendss.solver import Solver

pytest.importorskip("opendssdirect", reason="needs the opendss extra")


@pytest.fixture
def write(tmp_path):
    """Write a script, or a file that it reads, and give its path."""

    def write(text, name="master.dss", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def engine_flows(monkeypatch):
    """A list that grows with each power flow in the engine."""
    calls, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *args: calls.append(1) or solve(*args))
    return calls
