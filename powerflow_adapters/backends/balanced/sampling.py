"""Many power flows near one operating point, with an error bound known in advance.

With v = v₀·(1 + u), the power that the network carries away is (1 + u)·(s₀ + d), where d is
linear in u. So a change Δs of constant power satisfies, exactly,

    e = Δs − u·d,    u = J e,    d = e − s₀·u,

where J is the inverse Jacobian, and e the power that would move the linear model as Δs moves the
real one. Only rows with power take part. Each round of this fixed point is one small matrix
product and four array operations, without a division. All its terms are deviations, so single
precision loses only about 1e-7 *of the deviation*.

In the norm N(e) = maxᵢ Σⱼ ‖Jᵢⱼ‖·|eⱼ|, which bounds every |uᵢ|, the product obeys
N(u·d) ≤ c·N(e)² with c = 1 + N(s₀). The rounds are then majorised by those of the scalar equation
x = N(Δs) + c·x² (Kantorovich). That proves that a draw has a solution, and tells how many rounds
it needs, so that the loop holds no test of convergence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from powerflow_adapters.backends.balanced.batch import Batch
from powerflow_adapters.backends.balanced.equations import Equations, Linearisation
from powerflow_adapters.backends.balanced.meters import CURRENT, Meters
from powerflow_adapters.backends.balanced.network import Complex, Index, Real

Single = NDArray[np.float32]

TOLERANCE_PU = 1e-7
FEWEST_DRAWS = 256
MOST_ROUNDS = 16
# The work arrays for this many pairs of a draw and a row stay in a core's second-level cache.
BLOCK_ENTRIES = 16_000
# The largest dense response, in pairs of a row with power and any row.
MOST_RESPONSE_ENTRIES = 2_000_000
# With more rows with power, a dense round costs more than a sparse one.
MOST_ACTIVE = 630
# Only this range of N(Δs) is tried. Beyond it the rounds are many, and rounding begins to count.
_REACHES = np.geomspace(1e-5, 0.16, 160)


@dataclass(frozen=True)
class Sample:
    """The voltages and the meters' readings, and the draws whose rows are still to be filled."""

    v_pu: Real
    through: Real
    unproven: Index


def suits(equations: Equations, batch: Batch) -> bool:
    """Whether the method applies, and the batch is large enough to repay the dense response."""
    if len(batch) < FEWEST_DRAWS or not equations.constant_power or equations.held.size:
        return False
    active = _active(equations, batch).size
    return (
        0 < active <= min(len(batch), MOST_ACTIVE)
        and active * equations.rows <= MOST_RESPONSE_ENTRIES
    )


class BalancedSampler:
    """The response of a constant-power network to changes around one solved point."""

    def __init__(
        self,
        equations: Equations,
        around: Linearisation,
        centre: Batch,
        nodes: Index,
        meters: Meters | None,
    ) -> None:
        """`around` is the solution at `centre`, and `nodes` are rows of the network."""
        free, active = equations.free, _active(equations, centre)
        rows = free[active]
        net_power = (around.nominal + equations.machines)[rows]

        # Columns alternate between P and Q, as real and imaginary parts do in memory.
        width = 2 * active.size
        unit = np.zeros((2 * free.size, width))
        unit[np.column_stack([active, active + free.size]).ravel(), np.arange(width)] = 1
        response = np.zeros((2, equations.rows, width))
        response[:, free] = around.solve(unit).reshape(2, free.size, width)

        # The largest singular value of each 2×2 block.
        (a, b), (c, d) = ((part[:, 0::2], part[:, 1::2]) for part in response)
        gain = (np.sqrt((a + d) ** 2 + (b - c) ** 2) + np.sqrt((a - d) ** 2 + (b + c) ** 2)) / 2

        # The inputs are each site's kW and kvar, and then the scale of each group of loads.
        sites = centre.power_kva.size
        per_kw = centre.sites.on_rows(np.eye(sites, dtype=complex), equations.rows)[rows].T
        groups = centre.groups[rows]
        self._centre = centre
        self._placement = np.empty((2 * sites + groups.shape[1], active.size), dtype=complex)
        self._placement[: 2 * sites : 2] = per_kw
        self._placement[1 : 2 * sites : 2] = 1j * per_kw
        self._placement[2 * sites :] = -(groups.toarray() if sparse.issparse(groups) else groups).T
        self._gain = gain @ np.abs(self._placement).T
        self._curvature = 1 + (gain @ np.abs(net_power)).max()
        self._net_power = net_power.astype(np.complex64)
        self._among_active = _single(response[:, rows].transpose(2, 1, 0).reshape(width, width))
        self._v_pu = np.abs(around.v[nodes])
        self._along, self._across = (_single(part[nodes].T * self._v_pu) for part in response)
        self._meters = _Readings(meters, around.v, response) if meters else None

    def sample(self, batch: Batch) -> Sample:
        """Solve every draw that the proof covers."""
        changes, varying = _changes(batch, self._centre)
        reach = (_single(self._gain[:, varying]) @ np.abs(changes).T).max(axis=0)
        needed = np.zeros(len(changes), dtype=np.uint8)
        beyond = np.arange(0)
        for limit in self._reach_of_rounds():
            short = ~(reach <= limit)
            if not short.any():
                break
            needed += short
        else:
            beyond = np.flatnonzero(short)
            needed[beyond] = 0
        if self._meters:
            # On a stiff feeder the voltages need no round, but the flows are not small with them.
            np.maximum(needed, 1, out=needed)
        placement = _single(self._placement[varying].view(float))
        return Sample(*self._solve(changes, placement, needed), beyond)

    def _reach_of_rounds(self) -> Real:
        """For 0, 1, 2, ... rounds, the largest N(Δs) that they bring within the tolerance."""
        reach = _REACHES[4 * self._curvature * _REACHES < 1]
        root = 2 * reach / (1 + np.sqrt(1 - 4 * self._curvature * reach))
        x = np.tile(reach, (MOST_ROUNDS + 1, 1))
        for rounds in range(MOST_ROUNDS):
            x[rounds + 1] += self._curvature * x[rounds] ** 2
        within = (root - x) * self._v_pu.max() <= TOLERANCE_PU
        return (reach * within).max(axis=1, initial=0)

    def _solve(
        self, changes: Single, placement: Single, needed: NDArray[np.uint8]
    ) -> tuple[Real, Real]:
        """Give each draw at least the rounds that it needs."""
        draws, active = len(changes), self._net_power.size
        blocks = -(-draws // max(BLOCK_ENTRIES // max(active, 1), 256))
        block = -(-draws // blocks)
        linear = placement @ self._among_active

        # Operands of one shape let numpy run one long loop in place of a short one for each draw.
        net_power = np.tile(self._net_power, (block, 1))
        v_pu = np.tile(self._v_pu, (block, 1))
        v_single = _single(v_pu)
        work = np.empty((4, block, active), dtype=np.complex64)
        u_complex, d_complex = work[:2]
        u, d, e, change = work.view(np.float32)
        along, across, size, root = np.empty((4, *v_pu.shape), dtype=np.float32)
        result = np.empty((draws, self._v_pu.size))
        through = np.empty((draws, self._meters.places if self._meters else 0))
        out = np.empty_like(v_pu)

        # Most draws need one round and few need three, so a block holds draws of like need.
        order = np.argsort(needed, kind="stable")
        # The last block overlaps the one before, so that all have one size.
        for start in [*range(0, draws - block, block), draws - block]:
            chosen = order[start : start + block]
            inputs = changes.take(chosen, axis=0)
            drive = np.matmul(inputs, placement, out=change)
            for _ in range(needed[chosen[-1]]):
                if drive is change:
                    np.matmul(inputs, linear, out=u)
                else:
                    np.matmul(drive, self._among_active, out=u)
                np.multiply(net_power, u_complex, out=d_complex)
                np.subtract(drive, d, out=d)
                np.multiply(u_complex, d_complex, out=d_complex)
                drive = np.subtract(change, d, out=e)
            if self._meters:
                through[chosen] = self._meters.read(drive)
            np.matmul(drive, self._along, out=along)
            np.matmul(drive, self._across, out=across)

            # |v| − |v₀| = along + across²/(|v| + |v₀| + along), which has no cancellation.
            np.add(v_single, along, out=size)
            across *= across
            np.multiply(size, size, out=root)
            root += across
            size += np.sqrt(root, out=root)
            across /= size
            along += across
            out[:] = along
            out += v_pu
            result[chosen] = out
        return result, through


class _Readings:
    """Meters' currents, and the voltages of those that read power, as affine functions of e."""

    def __init__(self, meters: Meters, v: Complex, response: Real) -> None:
        self.places = len(meters)
        change = v[:, None] * (response[0] + 1j * response[1])
        powers = meters.voltage_rows != CURRENT
        rows = meters.voltage_rows[powers]
        self._powers = slice(None) if powers.all() else np.flatnonzero(powers)
        at_centre = np.concatenate([meters.currents @ v, v[rows]])
        slopes = np.vstack([meters.currents @ change, change[rows]]).T
        self._at_centre = _single(np.stack([at_centre.real, at_centre.imag])[:, None])
        self._slopes = _single(np.stack([slopes.real, slopes.imag]))

    def read(self, drive: Single) -> Single:
        parts = drive @ self._slopes
        parts += self._at_centre
        parts *= parts
        squares = np.add(parts[0], parts[1], out=parts[0])
        readings = squares[:, : self.places]
        readings[:, self._powers] *= squares[:, self.places :]
        return np.sqrt(readings)


def _active(equations: Equations, batch: Batch) -> Index:
    """The positions, among the free rows, of those with power."""
    has_power = np.diff(equations.network.loads.indptr) > 0
    has_power |= (equations.generation != 0) | (equations.machines != 0)
    has_power[batch.sites.rows] = True
    return np.flatnonzero(has_power[equations.free])


def _changes(batch: Batch, centre: Batch) -> tuple[Single, NDArray[np.bool_]]:
    """Each draw's inputs less the centre's, and which inputs these are: the rest never change."""
    powers = 2 * centre.power_kva.size
    varying = np.ones(powers + centre.scales.size, dtype=bool)
    changes = np.empty(batch.power_kva.shape, dtype=np.complex64)
    np.subtract(batch.power_kva, centre.power_kva, out=changes, casting="same_kind")
    if not changes.imag.any():
        varying[1:powers:2] = False
        inputs = np.ascontiguousarray(changes.real)
    else:
        inputs = changes.view(np.float32)
    scale_changes = batch.scales - centre.scales
    if scale_changes.any():
        inputs = np.hstack([inputs, scale_changes], dtype=np.float32)
    else:
        varying[powers:] = False
    return inputs, varying


def _single(array: Real) -> Single:
    return np.ascontiguousarray(array, dtype=np.float32)
