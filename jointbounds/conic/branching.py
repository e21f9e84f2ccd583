"""One model in HiGHS, which gains rows between its runs."""

from collections.abc import Mapping
from numbers import Real
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse

from jointbounds.conic.cone import Array
from jointbounds.conic.standard import SPECK, Answer, StandardForm

_GAP = 1e-6
# HiGHS has absolute tolerances of about 1e-6, and our rows and objective have size 1.
_MAGNIFY = 1e3
# How far from whole a number may be, once rounding has broken a row.
_CAREFUL = 1e-10
_FAR = 1e5
_STATUSES = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible_or_unbounded",
}
# A small model that is mostly tangents does not repay these.
_DEAR = (
    "mip_allow_cut_separation_at_nodes",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)
_FEW_INTEGERS = 40


class Branching:
    """Minimise `cost @ x`, where x is the form's variables and then further continuous ones.

    Attributes:
        bound: No decision within the rows of the last run costs less.
    """

    def __init__(self, form: StandardForm, cost: Array, options: Mapping[str, Any]) -> None:
        import highspy

        self._form, self._given, self._width = form, options, len(cost)
        # A gap of the user's is a share of their objective. Ours ignores its constant.
        self._offset = form.offset / form.unit if "mip_rel_gap" in options else 0.0
        self._far: list[tuple[sparse.csr_array, Array]] = []
        self.bound = -np.inf
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        if len(cost) > len(form.q) and len(form.integers) <= _FEW_INTEGERS:
            # Versions that lack one of these refuse it, and that does no harm.
            for name in _DEAR:
                highs.setOptionValue(name, False)
        for name, value in self._settings().items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(
                    f"{name}={options[name]!r} is not an option of HiGHS, which takes integer "
                    "problems. Check its spelling and type, or name its solver with solver=."
                )
        width, integers = len(cost), form.integers
        highs.addVars(width, np.full(width, -np.inf), np.full(width, np.inf))
        highs.changeColsCost(width, np.arange(width), _MAGNIFY * cost)
        highs.changeObjectiveOffset(_MAGNIFY * self._offset)
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))

    def allowed_gap(self, objective: float) -> float:
        """How far above `bound` a decision of this cost may be."""
        options = self._given
        relative = options.get("mip_rel_gap", _GAP) * abs(objective + self._offset)
        return float(max(relative, options.get("mip_abs_gap", 0.0) / self._form.unit, 1e-9))

    def add(self, rows: sparse.csr_array, upper: Array, lower: Array | None = None) -> None:
        """Require `lower <= rows @ x <= upper`. Rows with a `lower` are the program's own."""
        rows = sparse.csr_array((rows.data, rows.indices, rows.indptr), (len(upper), self._width))
        rows, factors = _evened(rows)
        upper = factors * upper
        if lower is None:
            self._add(rows, np.full(len(upper), -np.inf), upper)
            return
        # HiGHS loses its way between limits that are far out, and those are mostly idle.
        far = (upper > _FAR * _MAGNIFY) & (lower == -np.inf)
        if far.any():
            self._far.append((rows[far], upper[far]))
        self._add(rows[~far], (factors * lower)[~far], upper[~far])

    def _add(self, rows: sparse.csr_array, lower: Array, upper: Array) -> None:
        starts = rows.indptr[:-1]
        self._highs.addRows(len(upper), lower, upper, rows.nnz, starts, rows.indices, rows.data)

    def solve(self, start: Array | None = None) -> Answer:
        """Branch, from a decision that meets every row if one is known."""
        answer = self._run(start)
        x = answer.x
        if x is None:
            needed = "unbounded" in answer.status
        else:
            needed = any((rows @ x > upper).any() for rows, upper in self._far)
        if not (needed and self._far):
            return answer
        for rows, upper in self._far:
            self._add(rows, np.full(len(upper), -np.inf), upper)
        self._far = []
        return self._run(start)

    def passed_over(self) -> list[Array]:
        """The decisions that the last run found before its best, from the worst on."""
        found = self._highs.getSavedMipSolutions()[:-1]
        return [self._whole(one.col_value) for one in found if len(one.col_value) == self._width]

    def _run(self, start: Array | None) -> Answer:
        import highspy

        highs = self._highs
        highs.clearSolver()
        highs.setOptionValue("time_limit", max(self._form.deadline - monotonic(), 0.0))
        if "threads" in self._given:
            release_threads()
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.run()

        name, info = highs.getModelStatus().name, highs.getInfo()
        status = _STATUSES.get(name, "user_limit" if name.endswith("Limit") else "solver_error")
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if not feasible or status not in ("optimal", "user_limit"):
            return Answer(status)
        gap = max(info.objective_function_value - info.mip_dual_bound, 0.0) / _MAGNIFY
        self.bound = info.objective_function_value / _MAGNIFY - self._offset - gap
        return Answer(status, self._whole(highs.getSolution().col_value), gap=gap)

    def _whole(self, values: list[float]) -> Array:
        x, integers = np.array(values), self._form.integers
        x[integers] = np.round(x[integers]) + 0.0
        return x

    def _settings(self) -> dict[str, Any]:
        form = self._form
        settings = {"mip_rel_gap": _GAP, "mip_improving_solution_save": True, **self._given}
        settings.pop("time_limit", None)
        if form.careful:
            settings.setdefault("mip_feasibility_tolerance", _CAREFUL)
        for name in ("mip_abs_gap", "objective_bound", "objective_target"):
            if isinstance(settings.get(name), Real):
                shift = 0.0 if name == "mip_abs_gap" else self._offset * form.unit - form.offset
                settings[name] = _MAGNIFY * (settings[name] + shift) / form.unit
        return settings


def release_threads() -> None:
    """HiGHS keeps one pool of threads, and refuses to run when asked for another size."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)


def _evened(rows: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """The rows times factors that centre their entries, and those factors.

    HiGHS drops small entries, however large the row's limit. But specks of rounding that it keeps
    can leave it without a bound, and then it branches for ever.
    """
    size, row = np.abs(rows.data), np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))
    largest = np.zeros(rows.shape[0])
    np.maximum.at(largest, row, size)
    largest[largest == 0] = 1.0
    least, real = largest.copy(), size > SPECK * largest[row]
    np.minimum.at(least, row[real], size[real])
    factors = _MAGNIFY / np.sqrt(least * largest)
    entries = (rows.data * factors[row])[real]
    return sparse.csr_array((entries, (row[real], rows.indices[real])), rows.shape), factors
