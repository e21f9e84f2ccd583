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
x = N(Δs) + c·x² (Kantorovich). That proves that every draw has a solution, and tells how many
rounds it needs, so that the loop holds no test of convergence.
"""

import math

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.balanced.equations import Equations, Linearisation
from powerflow_adapters.backends.balanced.network import Complex, Index, Real

TOLERANCE_PU = 1e-7
MOST_ROUNDS = 24
# Five arrays of this many complex numbers stay in a core's second-level cache.
BLOCK_ENTRIES = 12_000
# The largest dense response, in pairs of a row with power and any row.
MOST_RESPONSE_ENTRIES = 400_000


class Sampler:
    """The response of a constant-power network to changes around one solved point."""

    def __init__(
        self,
        equations: Equations,
        around: Linearisation,
        power: Complex,
        load_scale: float,
        sites: Index,
        nodes: Index,
    ) -> None:
        """`power` and `load_scale` are those of `around`; `sites` and `nodes` are rows."""
        network, free = equations.network, equations.free
        net_power = power + equations.generation - load_scale * network.load
        has_power = (network.load != 0) | (equations.generation != 0)
        has_power[sites] = True
        active = np.flatnonzero(has_power[free])
        rows = free[active]

        # Columns alternate between P and Q, as real and imaginary parts do in memory.
        unit = np.zeros((2 * free.size, 2 * active.size))
        unit[np.column_stack([active, active + free.size]).ravel(), np.arange(unit.shape[1])] = 1
        response = np.zeros((2, equations.rows, unit.shape[1]))
        response[:, free] = around.solve(unit).reshape(2, free.size, -1)

        # The largest singular value of each 2×2 block.
        (a, b), (c, d) = ((part[:, 0::2], part[:, 1::2]) for part in response)
        self._gain = (
            np.sqrt((a + d) ** 2 + (b - c) ** 2) + np.sqrt((a - d) ** 2 + (b + c) ** 2)
        ) / 2
        self._curvature = 1 + (self._gain @ np.abs(net_power[rows])).max()
        self._net_power = net_power[rows].astype(np.complex64)
        self._load = network.load[rows]
        self._placement = (sites[:, None] == rows) / network.base_kva
        self._among_active = _single(
            response[:, rows].transpose(2, 1, 0).reshape(unit.shape[1], -1)
        )
        self._v_pu = np.abs(around.v[nodes])
        self._along, self._across = (_single(part[nodes].T * self._v_pu) for part in response)

    def voltages(self, change_kva: NDArray[np.complex64], change_of_scale: Real) -> Real | None:
        """Magnitudes of shape (draws, nodes); None if the draws are too far apart for the proof."""
        rounds = self._rounds(change_kva, change_of_scale)
        if rounds is None:
            return None
        draws, active = len(change_kva), self._net_power.size
        block = min(draws, max(BLOCK_ENTRIES // active, 256))
        placement = _single(np.kron(self._placement, np.eye(2)))
        changes = change_kva.view(np.float32)
        if change_of_scale.any():
            changes = np.hstack([changes, change_of_scale[:, None]], dtype=np.float32)
            placement = _single(np.vstack([placement, -self._load.view(float)]))

        # Operands of one shape let numpy run one long loop in place of a short one for each draw.
        net_power = np.tile(self._net_power, (block, 1))
        v_pu = np.tile(self._v_pu, (block, 1))
        v_single = _single(v_pu)
        change, e, u, d = np.empty((4, block, active), dtype=np.complex64)
        along, across, size = np.empty((3, *v_pu.shape), dtype=np.float32)
        result = np.empty((draws, self._v_pu.size))
        # The last block overlaps the one before, so that all have one size.
        for start in [*range(0, draws - block, block), draws - block]:
            np.matmul(changes[start : start + block], placement, out=change.view(np.float32))
            drive = change
            for _ in range(rounds):
                np.matmul(drive.view(np.float32), self._among_active, out=u.view(np.float32))
                np.multiply(net_power, u, out=d)
                np.subtract(drive.view(np.float32), d.view(np.float32), out=d.view(np.float32))
                np.multiply(u, d, out=d)
                np.subtract(change.view(np.float32), d.view(np.float32), out=e.view(np.float32))
                drive = e
            np.matmul(drive.view(np.float32), self._along, out=along)
            np.matmul(drive.view(np.float32), self._across, out=across)
            # |v| − |v₀| = along + across²/(|v| + |v₀| + along), which has no cancellation.
            np.add(v_single, along, out=size)
            across *= across
            root = size * size
            root += across
            size += np.sqrt(root, out=root)
            across /= size
            along += across
            out = result[start : start + block]
            out[:] = along
            out += v_pu
        return result

    def _rounds(self, change_kva: NDArray[np.complex64], change_of_scale: Real) -> int | None:
        """How many rounds bring every draw within the tolerance."""
        widest = _column_maxima(np.abs(change_kva)) @ self._placement
        widest += np.abs(change_of_scale).max() * np.abs(self._load)
        reach = float((self._gain @ widest).max())
        discriminant = 1 - 4 * self._curvature * reach
        if not discriminant > 0:
            return None
        limit, x = 2 * reach / (1 + math.sqrt(discriminant)), reach
        for rounds in range(MOST_ROUNDS):
            if (limit - x) * self._v_pu.max() <= TOLERANCE_PU:
                return rounds
            x = reach + self._curvature * x * x
        return None


def suits(equations: Equations, draws: int, sites: int) -> bool:
    """Whether the method applies, and the batch is large enough to repay the dense response."""
    active = np.count_nonzero(equations.network.load) + np.count_nonzero(equations.generation)
    active = min(int(active) + sites, equations.rows)
    return (
        equations.constant_power
        and not equations.held.size
        and 0 < active * equations.rows <= MOST_RESPONSE_ENTRIES
        and draws >= max(256, active)
    )


def _single(array: Real) -> NDArray[np.float32]:
    return np.ascontiguousarray(array, dtype=np.float32)


def _column_maxima(array: NDArray[np.float32]) -> NDArray[np.float32]:
    """`array.max(axis=0)`, which numpy is slow at when rows are short."""
    whole = len(array) - len(array) % 64
    folded = array[:whole].reshape(whole // 64, 64, array.shape[1]).max(axis=0, initial=0)
    return np.vstack([folded, array[whole:]]).max(axis=0)
