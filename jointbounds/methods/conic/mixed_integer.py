"""Integer variables, with HiGHS for the linear part and Clarabel for what is curved.

The outer approximation of Duran and Grossmann, with cuts from the cones' duals as in Lubin,
Yamangil, Bent and Vielma, "Polyhedral approximation in mixed-integer convex optimization".
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .cone import ROW_BY_ROW, Array
from .interior_point import solve_continuous
from .standard import Answer, Columns, StandardForm

_GAP = 1e-6
_MAX_ROUNDS = 500
# HiGHS has absolute tolerances of about 1e-6, and our rows and objective have size 1.
_MAGNIFY = 1e3
_STATUSES = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible_or_unbounded",
}


def solve_mixed_integer(form: StandardForm, options: Mapping[str, Any] | None = None) -> Answer:
    """Solve with `form.integers` whole. `options` are those of HiGHS, and `verbose`."""
    given = dict(options or {})
    settings = {"output_flag": bool(given.pop("verbose", False)), "mip_rel_gap": _GAP, **given}
    master = _Master(form, settings)
    if not master.curved and not len(form.P.data):
        return master.solve()

    relaxed = solve_continuous(form)
    if relaxed.x is None:
        return Answer(relaxed.status)
    master.cut(relaxed)
    best, least, tried = None, np.inf, set()
    for _ in range(_MAX_ROUNDS):
        guess = master.solve()
        if guess.status == "infeasible":
            return Answer("infeasible" if best is None else "optimal", best)
        if guess.x is None:
            return Answer(guess.status if best is None else "user_limit", best)
        whole = guess.x[form.integers]
        # The cuts from a tried assignment make the master exact there, up to rounding.
        repeated = whole.tobytes() in tried
        if not repeated:
            tried.add(whole.tobytes())
            fixed = solve_continuous(_with_integers_at(form, whole))
            master.cut(fixed)
            if fixed.x is not None and master.objective(fixed.x) < least:
                best, least = fixed.x, master.objective(fixed.x)
                best[form.integers] = whole
        if guess.status == "user_limit":
            break
        gap = least - master.bound
        if best is not None and gap <= settings["mip_rel_gap"] * abs(least) + 1e-9:
            return Answer("optimal", best)
        if repeated:
            if best is None:
                return Answer("infeasible_inaccurate")
            return Answer("optimal" if gap <= 1e-5 * (1 + abs(least)) else "user_limit", best)
    return Answer("user_limit", best)


def _with_integers_at(form: StandardForm, whole: Array) -> StandardForm:
    pins = sparse.eye_array(len(form.q), format="csr")[form.integers]
    A = sparse.vstack([form.A.sparse(), pins], format="csr").tocoo()
    return replace(
        form,
        A=Columns.of(A.row, A.col, A.data, A.shape),
        b=np.concatenate([form.b, whole]),
        cones=[*form.cones, ("zero", len(whole), 0.0)],
    )


class _Master:
    """The linear relaxation so far. Its last variable stands for ½x'Px."""

    def __init__(self, form: StandardForm, options: Mapping[str, Any]) -> None:
        self.form, self.options = form, options
        self.P = form.symmetric()
        self.A = sparse.hstack([form.A.sparse(), sparse.csr_array((len(form.b), 1))], format="csr")
        kinds, sizes, _ = zip(*form.cones, strict=True)
        kind_of_row = np.repeat(kinds, sizes)
        starts = np.cumsum([0, *sizes])
        self.curved = [
            slice(start, start + size)
            for kind, start, size in zip(kinds, starts, sizes, strict=False)
            if kind not in ROW_BY_ROW
        ]
        linear = np.isin(kind_of_row, ROW_BY_ROW)
        self.rows = [self.A[linear]]
        self.upper = [form.b[linear]]
        self.equal = kind_of_row[linear] == "zero"
        self.bound = -np.inf

    def objective(self, x: Array) -> float:
        return float(x @ (self.P @ x) / 2 + self.form.q @ x)

    def cut(self, answer: Answer) -> None:
        """Any z in a cone's dual gives z·(b - Ax) >= 0 on the whole cone."""
        if answer.z is not None:
            largest = np.abs(answer.z).max()
            for rows in self.curved:
                z = answer.z[rows]
                if np.abs(z).max() > 1e-9 * largest:
                    z = z / np.abs(z).max()
                    self._add(z @ self.A[rows], z @ self.form.b[rows])
        if answer.x is not None and self.P.nnz:
            slope = self.P @ answer.x
            self._add(np.append(slope, -1.0), float(slope @ answer.x) / 2)

    def _add(self, row: Array, upper: float) -> None:
        self.rows.append(sparse.csr_array(row[None]))
        self.upper.append(np.array([upper]))

    def solve(self) -> Answer:
        import highspy

        width = len(self.form.q)
        upper = np.concatenate(self.upper)
        lower = np.full(len(upper), -np.inf)
        lower[: len(self.equal)][self.equal] = self.upper[0][self.equal]
        rows, integers = _MAGNIFY * sparse.vstack(self.rows, format="csr"), self.form.integers
        highs = highspy.Highs()
        for name, value in self.options.items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(
                    f"{name}={value!r} is not an option of HiGHS, which takes integer problems. "
                    "Check its spelling and type, or name its solver with solver=."
                )
        highs.addVars(
            width + 1, np.append(np.full(width, -np.inf), 0.0), np.full(width + 1, np.inf)
        )
        highs.changeColsCost(width + 1, np.arange(width + 1), _MAGNIFY * np.append(self.form.q, 1))
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
        limits = _MAGNIFY * lower, _MAGNIFY * upper
        highs.addRows(len(upper), *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        highs.run()

        name, info = highs.getModelStatus().name, highs.getInfo()
        status = _STATUSES.get(name, "user_limit" if name.endswith("Limit") else "solver_error")
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if not feasible or status not in ("optimal", "user_limit"):
            return Answer(status)
        self.bound = info.objective_function_value / _MAGNIFY
        x = np.array(highs.getSolution().col_value[:width])
        x[integers] = np.round(x[integers]) + 0.0
        return Answer(status, x)
