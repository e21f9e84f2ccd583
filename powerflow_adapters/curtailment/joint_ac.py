"""`joint-ac`: hold the risk under the nonlinear power flow to ε."""

from dataclasses import replace

import numpy as np

from . import ac_risk, design_point
from .linear import LinearModel
from .linear_step import METHODS, LinearStep
from .plan import LazyRisk, Plan
from .problem import StepProblem

NO_GUIDE = (
    "The power flow diverges or is far from linear near these set-points. They were moved "
    "towards the least risky ones until the nonlinear risk met eps, so cheaper ones may exist."
)

# The first aim leaves room for the estimate's interval, whose upper end must stay within ε.
_FIRST_AIM = 0.982
# A risk whose upper limit is this close to ε leaves nothing worth another round.
_CLOSE_ENOUGH = 0.97
_ROUNDS = 8
_STALE_SLOPES = 0.1
_RETREAT_BISECTIONS = 9
_ROUGH_TOLERANCE = 0.05
_STREAM = 1 + METHODS.index("joint-ac")


def solve_roughly(problem: StepProblem, model: LinearModel) -> Plan:
    """Set-points near the answer, at a fraction of its price: ε for each row on its own."""
    return design_point.settle(
        problem, model, lambda m: LinearStep(problem, m).solve("individual"), _ROUGH_TOLERANCE
    )


def solve(problem: StepProblem, model: LinearModel) -> Plan:
    """Solve `joint` in a linear model, and correct that model by power flows until they agree."""
    if problem.certain:
        return design_point.settle(problem, model, lambda m: LinearStep(problem, m).solve("joint"))
    eps = problem.setup.settings.eps
    rng = np.random.default_rng(problem.stream(_STREAM))
    plan = solve_roughly(problem, model)
    model, aim, best = plan.model, _FIRST_AIM * eps, None
    margins = model.margins(problem, plan.x)
    if margins.clearance.min() < 0:
        return plan if not plan.solved else _retreat(problem, plan)
    if plan.solved and margins.clearance.min() < problem.setup.beta + 0.5:
        pilot = ac_risk.assess(problem, plan.x, margins, rng, pilot=True)
        if pilot is None:
            return _retreat(problem, plan)
        model = model.shifted(pilot.residual_pu)

    for round_ in range(_ROUNDS):
        plan = LinearStep(problem, model).solve("joint", aim)
        if design_point.drift(model, plan.x) > _STALE_SLOPES:
            model = design_point.refitted(problem, model, plan.x, new_slopes=True)
            model = design_point.damped(model) if round_ else model
            plan = LinearStep(problem, model).solve("joint", aim)
        plan = replace(plan, risk=LazyRisk(problem, model, plan.x))
        margins = model.margins(problem, plan.x)
        if margins.clearance.min() < 0:
            break
        surprises = ac_risk.surprises_pu(problem, plan.x, margins)
        if surprises is None:
            break
        if surprises.any():
            model = model.shifted(surprises)
            continue
        if plan.solved and margins.clearance.min() > ac_risk.horizon(problem) + 1:
            return plan
        found = ac_risk.assess(problem, plan.x, margins, rng, pilot=False)
        if found is None:
            break
        plan = replace(plan, held=found.risk)
        if found.risk.high <= eps:
            if not plan.solved:
                return replace(plan, status="user_limit", guaranteed=True)
            slack = found.linear_risk < 0.9 * aim
            if slack or found.risk.high >= _CLOSE_ENOUGH * eps:
                return replace(plan, guaranteed=True)
            if best is None or found.risk.high > best.held.high:
                best = plan
        elif not plan.solved:
            return best or replace(plan, status="unsafe")
        if abs(found.risk.value / found.linear_risk - 1) > 0.05 or found.linear_risk < 0.9 * aim:
            model, aim = model.shifted(found.residual_pu), _FIRST_AIM * eps
        else:
            aim = min(0.99 * aim * eps / found.risk.high, 0.499)
    if best is not None:
        return replace(best, status="user_limit", guaranteed=True)
    return _retreat(problem, plan)


def _retreat(problem: StepProblem, plan: Plan) -> Plan:
    """Without a useful model, bisect between these set-points and the least risky ones."""
    eps, model = problem.setup.settings.eps, plan.model
    direction = model.margins(problem, plan.x).dominant_direction()

    def judged(x: np.ndarray) -> Plan:
        held = ac_risk.blind_risk(problem, x, direction, problem.stream(_STREAM))
        safe = held.high <= eps
        status = "user_limit" if safe else "unsafe"
        return Plan(x, model, status, LazyRisk(problem, model, x), guaranteed=safe, held=held)

    first = judged(plan.x)
    if first.solved:
        # Nothing is cheaper than no action, however it was found to be safe.
        return replace(first, status="optimal") if not plan.x.any() else first.warned(NO_GUIDE)
    safe = judged(LinearStep(problem, model).least_risky().x)
    if not safe.solved:
        # The linear model's safest point may be one where the power flow diverges.
        safe = min(safe, first, judged(problem.curtailing(1)), key=lambda each: each.held.value)
    if not safe.solved:
        return safe
    risky = plan.x
    for _ in range(_RETREAT_BISECTIONS):
        middle = judged((safe.x + risky) / 2)
        safe, risky = (middle, risky) if middle.solved else (safe, middle.x)
    return safe.warned(NO_GUIDE)
