"""OpenDSS itself confirms the risk of `joint-ac`, at the noon step of each study file."""

import csv
import tomllib

import numpy as np
import pytest

import powerflow_adapters as pfa
from tests.backends.opendss.judge import overvoltage_risk
from tests.backends.opendss.plain import PlainOpenDSS

LINES = {"ieee13": 300, "ieee123": 300, "european_lv": 100, "ieee8500": 24}


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def judge_noon(study_file, folder, *, lines):
    """Run the study's noon step, and judge what it wrote to its files."""
    study = tomllib.loads(study_file.read_text())
    (noon,) = [row for row in rows(study_file.parent / study["profiles"]) if "12:00" in row["time"]]
    profile = folder / "noon.csv"
    profile.write_text(f"{','.join(noon)}\n{','.join(noon.values())}\n")
    out = folder / "results"
    noon_study = pfa.Study.from_file(study_file, profiles=str(profile))
    noon_study.run(["joint-ac"], samples=0, out=out, report=False)

    assert [row["status"] for row in rows(out / "steps.csv")] == ["optimal"]
    alpha = np.array([float(row["alpha"]) for row in rows(out / "setpoints.csv")])
    recorded = rows(out / "positions.csv") if (out / "positions.csv").exists() else []
    plain = PlainOpenDSS(
        study_file.parent / study["feeder"],
        [site["bus"] for site in study["pv"]],
        positions={row["control"]: float(row["position"]) for row in recorded},
    )
    plain.dss.Solution.Convergence(1e-7)
    mean_kw = (1 - alpha) * float(noon["pv"]) * np.array([site["kw"] for site in study["pv"]])
    rho, std = study["uncertainty"]["correlation"], study["uncertainty"]["relative_std"]
    factor = np.linalg.cholesky(rho + (1 - rho) * np.eye(alpha.size))
    return overvoltage_risk(
        plain,
        mean_kw,
        std * mean_kw[:, None] * factor,
        float(noon["load"]),
        study["v_max"],
        lines=lines,
    )


@pytest.mark.parametrize("name", LINES)
def test_the_engine_puts_the_risk_at_eps(shared, tmp_path, name):
    study_file = shared / "cases" / "studies" / f"{name}.toml"
    verdict = judge_noon(study_file, tmp_path, lines=LINES[name])
    print(verdict)
    assert verdict.standard_error < 1e-4
    margin = 3 * verdict.standard_error
    assert 0.009 + margin < verdict.risk < 0.0105 - margin


def test_the_judge_agrees_with_plain_sampling(shared):
    buses, kw = ["675", "611.3", "652.1"], np.array([600.0, 350, 300])
    plain = PlainOpenDSS(shared / "data/feeders/ieee13/IEEE13Nodeckt.dss", buses)
    factor = np.diag(0.1 * kw)
    draws = kw + np.random.default_rng(1).normal(size=(10_000, 3)) @ factor
    highest = plain.magnitudes(draws, 0.4).max(axis=1)
    verdict = overvoltage_risk(plain, kw, factor, 0.4, np.quantile(highest, 0.9), lines=100)
    assert verdict.risk == pytest.approx(0.1, abs=0.01)
