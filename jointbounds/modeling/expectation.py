"""Expected values, as ordinary cvxpy expressions."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from jointbounds.conic.cone import Array, Indices, Matrix, dense
from jointbounds.modeling.atoms import rebuilt
from jointbounds.modeling.black_box import black_boxes
from jointbounds.modeling.loadings import Loadings, product_position
from jointbounds.modeling.noise import Normal, RandomVector, Samples, joint_factor, random_vectors
from jointbounds.modeling.shortage import expected_excess
from jointbounds.modeling.tree import flat, noisy_nodes, shown, substituted

# cvxpy writes pos and neg with the last two.
_KINKS = (cp.abs, cp.maximum, cp.minimum)


def expectation(expression: cp.Expression) -> cp.Expression:
    """The exact expected value of an expression, for objectives and ordinary constraints.

    The expression may be affine in the noise, or a weighted sum of `cp.square`, `cp.sum_squares`,
    `cp.quad_form`, `cp.pos`, `cp.neg`, `cp.abs`, `cp.maximum` and `cp.minimum` of such
    expressions. Terms without noise are free.

    The last five are averaged over the draws of `Samples`. Under `Normal` noise their value is the
    closed form, and a solver works with a bound on it that errs on the cautious side, by at most
    1e-5 of the noise's deviation. An optimum is then off by about 0.01 deviations, or by up to
    0.05 far in the tail. `Result.best_possible` is that of the bound.

    Raises:
        ValueError: The expected value has no such form.

    For a square it is the square of the mean, plus the variance.

    >>> import cvxpy as cp, jointbounds as jb
    >>> float(jb.expectation(cp.square(jb.Normal(3, std=2))).value)
    13.0
    >>> demand = jb.Normal(100, std=20)
    >>> round(float(jb.expectation(cp.pos(demand - 100)).value), 3)  # 20 / √(2π)
    7.979
    """
    expression = cp.Expression.cast_to_const(expression)
    if boxes := black_boxes([expression]):
        raise ValueError(
            f"The expected value of the black box {shown(boxes[0])} has no form that cvxpy can "
            "optimise. Limit a quantile instead, with jb.chance([value <= bound], eps). For its "
            "mean at a solution, average result.simulate(value)."
        )
    means: dict[int, cp.Expression] = {}
    nodes = noisy_nodes([expression])
    squares = _squares(nodes)
    for vector in noisy_nodes([node.args[0] for node in squares]):
        if isinstance(vector, RandomVector):
            vector.require_moments(2)
    shared = _fixed_loadings([node.args[0] for node in squares])
    kinks = {id(node) for node in _on_affine_terms(nodes) if isinstance(node, _KINKS)}
    loading_of = dict(zip(map(id, squares), shared or [None] * len(squares), strict=True))
    for node in nodes:
        if isinstance(node, RandomVector):
            node.require_moments(1)
            means[id(node)] = node.centre
            continue
        if id(node) in loading_of:
            mean = rebuilt(node, [means.get(id(arg), arg) for arg in node.args])
            mean = mean + _spread(node, mean.args[0], loading_of[id(node)])
        elif id(node) in kinks:
            mean = _expected_kink(node, [means.get(id(arg), arg) for arg in node.args])
        elif isinstance(node, AffAtom):
            product_position(node, [id(arg) in means for arg in node.args])
            mean = rebuilt(node, [means.get(id(arg), arg) for arg in node.args])
        else:
            raise ValueError(
                f"The expected value of {shown(node)} has no form that cvxpy can optimise. Use "
                "affine terms, and square, pos, neg, abs, maximum or minimum of them. Or average "
                "the term over draws of your own."
            )
        means[id(node)] = mean
    return means.get(id(expression), expression)


def _is_quadratic(node: cp.Expression) -> bool:
    if isinstance(node, QuadForm | cp.quad_over_lin):
        return True
    if not isinstance(node, Elementwise):
        return False
    power = getattr(node, "p", None) if node.is_atom_convex() and len(node.args) == 1 else None
    is_square = isinstance(power, cp.Constant) and power.value == 2
    return is_square and node.shape == node.args[0].shape


def _on_affine_terms(nodes: Sequence[cp.Expression]) -> list[cp.Expression]:
    """The curved atoms whose arguments are affine in the noise."""
    affine: dict[int, bool] = {}
    found = []
    for node in nodes:
        below = all(affine.get(id(arg), True) for arg in node.args)
        affine[id(node)] = below and isinstance(node, AffAtom | RandomVector)
        if below and not affine[id(node)]:
            found.append(node)
    return found


def _squares(nodes: Sequence[cp.Expression]) -> list[cp.Expression]:
    """The quadratic forms whose first argument alone has noise, and is affine in it."""
    noisy = set(map(id, nodes))
    return [
        node
        for node in _on_affine_terms(nodes)
        if _is_quadratic(node) and not any(id(arg) in noisy for arg in node.args[1:])
    ]


def _fixed_loadings(arguments: Sequence[cp.Expression]) -> list[Matrix] | None:
    """Each argument's noise as a matrix on independent parts, if all of them are constants.

    States built in a loop share most of their expressions, so one pass serves them all.
    """
    loadings = Loadings(arguments)
    several = sum(isinstance(vector, Samples) for vector in loadings.vectors) > 1
    if not arguments or several or loadings.multipliers or loadings.has_parameters:
        return None
    stacked = loadings.terms().alone @ joint_factor(loadings.vectors)
    ends = np.cumsum([argument.size for argument in arguments])
    return [stacked[end - arg.size : end] for arg, end in zip(arguments, ends, strict=True)]


def _spread(node: cp.Expression, mean: cp.Expression, loading: Matrix | None) -> cp.Expression:
    """What noise adds to a quadratic form: the form of each independent part of that noise."""
    argument, rest = node.args[0], node.args[1:]
    if loading is None:
        (loading,) = _fixed_loadings([argument]) or [None]
    if loading is not None:
        if isinstance(node, QuadForm):
            parts = [column.reshape(argument.shape) for column in dense(loading).T if column.any()]
        else:
            # Squares see only each entry's variance, so the loading can stay sparse.
            parts = [np.sqrt((loading * loading).sum(axis=1)).reshape(argument.shape)]
        if all(isinstance(arg, cp.Constant) for arg in rest):
            values = [arg.value for arg in rest]
            forms = [np.reshape(node.numeric([part, *values]), node.shape) for part in parts]
            return cp.Constant(np.sum([np.zeros(node.shape), *forms], axis=0))
        return sum(node.copy([cp.Constant(part), *rest]) for part in parts)

    vectors = random_vectors(argument)
    _refuse_several_samples(node, vectors)
    loadings = Loadings([argument])
    if isinstance(node, QuadForm) or loadings.has_parameters or _is_by_axis(node):
        changes = _changes(argument, mean, vectors, dense(joint_factor(vectors)).T)
        return sum(node.copy([change, *rest]) for change in changes)

    # One atom for all the parts, since cvxpy's time grows with the number of atoms.
    entry, parts = _moving_parts(loadings)
    if not len(entry):
        return cp.Constant(np.zeros(node.shape))
    if isinstance(node, cp.quad_over_lin):
        return cp.reshape(cp.quad_over_lin(parts, *rest), node.shape, order="C")
    count = len(entry)
    sums = sparse.csr_array((np.ones(count), (entry, np.arange(count))), (node.size, count))
    return cp.reshape(cp.Constant(sums) @ cp.square(parts), node.shape, order="C")


def _is_by_axis(node: cp.Expression) -> bool:
    return isinstance(node, cp.quad_over_lin) and node.size > 1


def _moving_parts(loadings: Loadings) -> tuple[Indices, cp.Expression]:
    """The entries' coefficients on independent parts of the noise, and the entry of each.

    Those that are always 0 are left out, like a state's on the disturbances after it.
    """
    terms, factor = loadings.terms(), sparse.csr_array(joint_factor(loadings.vectors))
    multipliers = cp.hstack([*map(flat, loadings.multipliers), np.ones(1)])
    alone, paired = terms.alone.tocoo(), terms.paired.tocoo()
    entry = np.append(paired.row, alone.row).astype(np.intp)
    column = np.append(terms.entry[paired.col], np.full(alone.nnz, multipliers.size - 1))
    reached = factor[np.append(terms.error[paired.col], alone.col)].tocoo()
    values = np.append(paired.data, alone.data)[reached.row] * reached.data
    slots, row = np.unique(entry[reached.row] * factor.shape[1] + reached.col, return_inverse=True)
    if not len(slots):
        return slots, multipliers
    matrix = sparse.csr_array((values, (row, column[reached.row])), (len(slots), multipliers.size))
    return slots // factor.shape[1], cp.Constant(matrix) @ multipliers


def _refuse_several_samples(node: cp.Expression, vectors: Sequence[RandomVector]) -> None:
    if sum(isinstance(vector, Samples) for vector in vectors) > 1:
        raise ValueError(
            f"{shown(node)} holds several Samples, which may be correlated. Join them into one."
        )


def _changes(
    argument: cp.Expression, mean: cp.Expression, vectors: Sequence[RandomVector], errors: Array
) -> list[cp.Expression]:
    """How far each row of errors moves the argument from its mean."""
    ends = np.cumsum([vector.size for vector in vectors])[:-1]

    def moved_by(error: Array) -> cp.Expression:
        parts = dict(zip(map(id, vectors), np.split(error, ends), strict=True))
        return substituted([argument], lambda v: v.centre + parts[id(v)].reshape(v.shape))[0]

    return [moved_by(error) - mean for error in errors]


def _expected_kink(node: cp.Expression, means: Sequence[cp.Expression]) -> cp.Expression:
    """The expected value of abs, maximum or minimum, given those of its arguments."""
    vectors = random_vectors(node)
    _refuse_several_samples(node, vectors)
    if isinstance(vectors[0], Samples) and len(vectors) == 1:
        return _averaged(node, means, vectors[0])
    if not all(isinstance(vector, Normal) for vector in vectors):
        raise ValueError(
            f"The expected value of {shown(node)} is known only if all of its noise is Normal, or "
            "all is in one Samples. Draw the noise, and give the draws as one jb.Samples."
        )
    if isinstance(node, cp.abs):
        return 2 * _normal_excess(node, node.args[0], means[0]) - means[0]

    pairs = list(zip(node.args, means, strict=True))
    noisy = [(arg, mean) for arg, mean in pairs if mean is not arg]
    if plain := [arg for arg, mean in pairs if mean is arg]:
        merged = plain[0] if len(plain) == 1 else type(node)(*plain)
        noisy.append((merged, merged))
    if len(noisy) > 2:
        raise ValueError(
            f"The expected value of {shown(node)} has no closed form, since more than two terms "
            "compete. Draw the noise, and give the draws as one jb.Samples."
        )
    # max(a, b) = b + pos(a - b), which stays convex if the curved one is a.
    (a, mean_a), (b, mean_b) = noisy if noisy[1][1].is_affine() else noisy[::-1]
    if isinstance(node, cp.maximum):
        return mean_b + _normal_excess(node, a - b, mean_a - mean_b)
    return mean_b - _normal_excess(node, b - a, mean_b - mean_a)


def _normal_excess(
    node: cp.Expression, argument: cp.Expression, mean: cp.Expression
) -> cp.Expression:
    return expected_excess(mean, _loading(node, argument, mean, independent=True))


def _averaged(node: cp.Expression, means: Sequence[cp.Expression], noise: Samples) -> cp.Expression:
    """The atom on a table with a row for each entry and a column for each draw, averaged."""
    count, tables = len(noise.errors), []
    for argument, mean in zip(node.args, means, strict=True):
        # Broadcasting is written as a product, since older cvxpy drops a sum with zeros.
        ones = np.ones(node.shape)
        whole = mean if mean.shape == node.shape else cp.multiply(ones, mean)
        table = cp.reshape(whole, (node.size, 1), order="C") @ np.ones((1, count))
        if mean is not argument:
            spread = argument if argument.shape == node.shape else cp.multiply(ones, argument)
            table = table + _loading(node, spread, whole, independent=False) @ noise.errors.T
        tables.append(table)
    return cp.reshape(cp.sum(type(node)(*tables), axis=1) / count, node.shape, order="C")


def _loading(
    node: cp.Expression, argument: cp.Expression, mean: cp.Expression, *, independent: bool
) -> cp.Expression:
    """Each entry's coefficients on the errors, or a row as long as those on independent parts."""
    loadings = Loadings([argument])
    vectors = loadings.vectors
    factor = joint_factor(vectors) if independent else np.eye(vectors[0].size)
    if not (loadings.multipliers or loadings.has_parameters) or not factor.shape[1]:
        loading = loadings.terms().alone @ factor
        if independent:
            loading = np.sqrt((loading * loading).sum(axis=1)).reshape(-1, 1)
        return cp.Constant(loading)
    if not mean.is_affine():
        raise ValueError(
            f"In {shown(node)}, noise multiplies a variable or parameter beside a curved term. "
            "Bound that term by a new variable, and use the variable in its place."
        )
    return cp.vstack(list(map(flat, _changes(argument, mean, vectors, dense(factor).T)))).T
