"""The cost of a step, and the limits on its set-points besides the feeder's."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

import jointbounds as jb
from powerflow_adapters.backends.protocol import Injections
from powerflow_adapters.opf.grid import Array, Complex, Indices, Mask
from powerflow_adapters.opf.plant import Offer
from powerflow_adapters.opf.problem import StepProblem
from powerflow_adapters.opf.settings import Setpoints

# The change of x by which the losses are differenced. They are nearly quadratic, so a wide
# step is accurate, and it stays clear of the power flow's tolerance.
_LOSS_STEP = 0.05
# No two sites share all their lines. Without this, the parabola is too flat between alike ones.
_COUPLING = 0.8
# A slight quadratic cost picks one point where a linear cost leaves many, as a share of it.
_TIE_BREAK = 1e-4
# A slope may jump at a knot, so it is read just inside each piece.
_INSIDE = 1e-9
# Up to this many entries, a dense matrix is quicker to build.
_DENSE_ENTRIES = 40_000


def cost_of(problem: StepProblem, setpoints: Setpoints, excess: Array) -> float:
    """The cost of these set-points, at which the rows are expected to be broken by `excess`."""
    setup, hours, cost = problem.setup, problem.step.hours, 0.0
    costs = setup.settings.costs
    if setpoints is not setup.plant.idle:
        alpha, reactive = problem.sites.alpha(setpoints), setpoints.kvar / setup.plant.kva
        cost += float(costs.curtailment * (alpha @ alpha) + costs.reactive * (reactive @ reactive))
        cost += costs.energy * hours * float(problem.sites.lost_kw(setpoints).sum())
    if not (costs.substation or costs.voltage):
        return cost
    v_pu, power = setup.voltage.of_rows(excess), None
    if problem.sites.kinked:
        power, v_pu = _at_mean_power(problem, [setpoints])
    if costs.substation:
        point = problem.point(setpoints) if power is None else _injections(problem, power)
        cost += costs.substation * hours * setup.feeder.substation_kw(point)[0]
    if costs.voltage:
        cost += costs.voltage * hours * float(np.sum((v_pu - 1) ** 2))
    return float(cost)


def idle_is_cheapest(problem: StepProblem) -> bool:
    """Whether giving up nothing is sure to be the optimum when no limit binds."""
    settings, plant = problem.setup.settings, problem.setup.plant
    if problem.dark and not settings.reactive:
        return True
    if settings.costs.substation or settings.costs.voltage:
        return False
    return not settings.reactive or all(plant.clips | (problem.sun.expected_kw <= plant.kva))


def follows_flow(problem: StepProblem) -> bool:
    """Whether the cost needs a model of the power flow, and so a decision to be taken near."""
    settings = problem.setup.settings
    can_act = settings.reactive or not problem.dark
    return can_act and bool(settings.costs.substation or settings.costs.voltage)


def program_of(problem: StepProblem, tangent: jb.Tangent | None = None) -> jb.ConeProgram:
    """The step's optimisation without its chance constraint; the cost is up to a constant."""
    setup, settings = problem.setup, problem.setup.settings
    if follows_flow(problem):
        centre = None if tangent is None else tangent.anchor
        return program_near(problem, problem.sites.idle if centre is None else centre, tangent)
    if settings.reactive or settings.costs.energy or problem.sites.curved:
        return program_near(problem, None)
    setup.program = setup.program or program_near(problem, None)
    return setup.program


def program_near(
    problem: StepProblem, centre: Array | None, tangent: jb.Tangent | None = None
) -> jb.ConeProgram:
    """With the power flow's terms taken near this decision, or left out without one."""
    setup, hours, sites, plant = (
        problem.setup,
        problem.step.hours,
        problem.sites,
        problem.setup.plant,
    )
    costs, count = setup.settings.costs, plant.variables
    curtails = np.arange(count) < plant.curtailed
    weights = 2 * np.where(
        curtails, costs.curtailment * len(plant.kw) / plant.curtailed, costs.reactive
    )
    quadratic, linear = np.diag(weights * ~(curtails & sites.curved)), np.zeros(count)
    if not sites.curved:
        linear[curtails] = costs.energy * hours * plant.by_variable(sites.sun.expected_kw)
    if centre is not None:
        gradient, curvature = _flow_terms(problem, centre, tangent)
        linear, quadratic = linear + hours * gradient, quadratic + hours * curvature
    slopes, bends, cones = _pieces(problem, count)
    if not weights.all():
        size = max(np.abs(linear).max(), quadratic.max(), slopes.max(initial=0.0)) or 1.0
        quadratic += np.diag(size * _TIE_BREAK * (weights == 0))
    if sites.curved:
        row, column = np.nonzero(quadratic)
        own = count + np.arange(len(bends))
        values, shape = np.append(quadratic[row, column], bends), (len(sites.idle),) * 2
        quadratic = _matrix(values, np.append(row, own), np.append(column, own), shape)
    return jb.ConeProgram(
        linear=np.append(linear, slopes),
        quadratic=quadratic,
        lower=np.append(np.where(curtails, 0.0, -1.0), 0 * slopes),
        upper=1,
        cones=cones + sites.cones(-ndtri(setup.settings.eps)),
    )


def _pieces(problem: StepProblem, first: int) -> tuple[Array, Array, list[jb.Cone]]:
    """Each piece's linear and quadratic cost, and the cone that adds the pieces up.

    The cost's slope rises along a variable, so the pieces fill in their order.
    """
    sites, plant, costs = problem.sites, problem.setup.plant, problem.setup.settings.costs
    if not sites.curved:
        return np.zeros(0), np.zeros(0), []
    price = (costs.energy + costs.substation) * problem.step.hours

    def slope_at(x: Array) -> Array:
        by_share, by_kw = sites.marginals(x.T[:, plant.variable])
        return plant.by_variable(2 * costs.curtailment * by_share + price * by_kw).T[sites.pieces]

    start, end = slope_at(sites.knots[:, :-1] + _INSIDE), slope_at(sites.knots[:, 1:] - _INSIDE)
    widths, whole = np.diff(sites.knots)[sites.pieces], np.arange(plant.curtailed)
    rows = np.append(whole, np.nonzero(sites.pieces)[0])
    columns = np.append(whole, first + np.arange(len(widths)))
    sums = _matrix(
        np.append(np.ones(len(whole)), -widths), rows, columns, (len(whole), len(sites.idle))
    )
    return start * widths, np.maximum(end - start, 0) * widths, [jb.Cone("zero", sums, 0 * whole)]


def _matrix(values: Array, rows: Indices, columns: Indices, shape: tuple[int, ...]) -> Any:
    if shape[0] * shape[1] > _DENSE_ENTRIES:
        return sparse.coo_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix


def _at_mean_power(problem: StepProblem, choices: list[Setpoints]) -> tuple[Complex, Array]:
    """The sites' power and the voltages, with each site offering its expected output."""
    kw, load = problem.available()
    flows = [
        problem.flow(Offer(problem.sites.mean_kw(one)[None], kw, one.kvar), load) for one in choices
    ]
    return np.vstack([power for power, _ in flows]), np.vstack([read.v_pu for _, read in flows])


def _injections(problem: StepProblem, power: Complex) -> Injections:
    return problem.injections(power, np.tile(problem.load, (len(power), 1)))


def _flow_terms(
    problem: StepProblem, centre: Array, tangent: jb.Tangent | None
) -> tuple[Array, Array]:
    """The gradient at x = 0 and the curvature of the hourly costs of the substation and voltage."""
    setup, sites, plant = problem.setup, problem.sites, problem.setup.plant
    costs, count = setup.settings.costs, plant.variables
    moves = _LOSS_STEP * np.eye(count, len(centre))
    if sites.curved:
        # The loss does not go on smoothly beyond the bounds.
        inner = centre[: plant.curtailed].clip(_LOSS_STEP, 1 - _LOSS_STEP)
        centre = np.append(inner, centre[plant.curtailed :])
    choices = [sites.setpoints(x) for x in (centre, *(centre + moves), *(centre - moves))]
    centre, gradient, curvature = centre[:count], np.zeros(count), np.zeros((count, count))
    if tangent is None or sites.kinked:
        power, v_pu = _at_mean_power(problem, choices)
        effects = np.nan_to_num(np.subtract(*np.split(v_pu[1:], 2)).T / (2 * _LOSS_STEP))
        slope, idle_pu = effects, np.nan_to_num(v_pu[0], nan=1.0) - effects @ centre
    else:
        power = np.vstack(
            [plant.output(plant.offer(c, sites.sun.expected_kw[None])) for c in choices]
        )
        effects, idle_pu = tangent.rows.slope, setup.voltage.of_rows(tangent.rows.offset)
        slope = effects[: len(idle_pu)]
    if costs.substation:
        kw = setup.feeder.substation_kw(_injections(problem, power))
        if not np.isfinite(kw).all():
            kw = -power.real.sum(axis=1)
        if sites.curved:
            # The pieces hold the price of the energy itself, which leaves the losses.
            kw = kw + [sites.mean_kw(one).sum() for one in choices]
        first, second = _parabola(kw, effects, np.arange(count) < plant.curtailed)
        gradient += costs.substation * (first - second @ centre)
        curvature += costs.substation * second
    if costs.voltage:
        gradient += 2 * costs.voltage * ((idle_pu - 1) @ slope)
        curvature += 2 * costs.voltage * (slope.T @ slope)
    return gradient, curvature


def _parabola(kw: Array, effects: Array, curtails: Mask) -> tuple[Array, Array]:
    """The gradient and curvature of the substation's power, from its values at and around x.

    Losses in a shared line couple the sites, but fitting that takes a power flow for each pair.
    Instead the parabola is exact in each entry of x alone, and sites are coupled as closely as
    their effects on the limits are alike, which on a radial feeder means sharing lines.
    """
    ahead, behind = np.split(kw[1:], 2)
    own = np.sqrt(np.maximum(ahead + behind - 2 * kw[0], 0)) / _LOSS_STEP
    effects = effects / np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
    coupling = _COUPLING * (effects.T @ effects) * (curtails[:, None] == curtails)
    np.fill_diagonal(coupling, 1)
    return (ahead - behind) / (2 * _LOSS_STEP), np.outer(own, own) * coupling
