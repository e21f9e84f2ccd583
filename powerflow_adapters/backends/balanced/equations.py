"""The power-flow equations, their Jacobian, and two ways to solve them in double precision.

Changes of voltage are relative: v = v₀·(1 + u). So Re u is the change of magnitude, along the
voltage's own direction, and Im u the change of angle. Batches have one column for each draw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from powerflow_adapters.backends.balanced.network import Complex, Network, Real

# Up to this size dense algebra is faster, and spares the import of scipy.sparse.linalg.
DENSE_ROWS = 72
NEWTON_STEPS = 30
# Newton's method converges quadratically, so a step this small leaves only rounding error.
NEWTON_TOLERANCE = 1e-8
CHORD_STEPS = 40


@dataclass(frozen=True)
class Linearisation:
    """A solved operating point with its factorised Jacobian.

    Attributes:
        v: The voltage of every row.
        nominal: The power into every row, at 1 pu.
        solve: Maps [ΔP; ΔQ] of the free rows to their [Re u; Im u].
    """

    v: Complex
    nominal: Complex
    solve: Callable[[Real], Real]


class Equations:
    """Power balance at the *free* rows, those that are no source."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.rows = network.admittance.shape[0]
        self.dense = self.rows <= DENSE_ROWS
        self.admittance: Any = network.admittance.toarray() if self.dense else network.admittance
        self.sources = np.array(list(network.sources), dtype=np.intp)
        self.free = np.delete(np.arange(self.rows), self.sources)
        self.held = np.array(list(network.held), dtype=np.intp)
        self.held_v = np.array(list(network.held.values()), dtype=float)
        # Where a generator holds the voltage, that equation takes the place of the one for Q.
        self.held_slots = self.free.size + np.searchsorted(self.free, self.held)
        nothing = np.zeros(self.rows, dtype=complex)
        self.generation = nothing if network.generation is None else network.generation
        self.machines = nothing.real if network.machines is None else network.machines
        self._current = nothing if network.current_share is None else network.current_share
        self._impedance = nothing if network.impedance_share is None else network.impedance_share
        self.constant_power = not (self._current.any() or self._impedance.any())
        self._free_conjugate = self.admittance[self.free][:, self.free].conj()

    def at_voltage(self, v: Complex, nominal: Complex) -> Complex:
        """What a nominal power becomes at these voltages."""
        if self.constant_power:
            return nominal
        size = np.abs(v)
        growth = self._current[:, None] * (size - 1) + self._impedance[:, None] * (size**2 - 1)
        return nominal + _by_parts(nominal, growth)

    def surplus(self, v: Complex, nominal: Complex) -> Complex:
        """The power that arrives at each row and that the network does not carry away."""
        carried = v * np.conj(self.admittance @ v)
        return self.at_voltage(v, nominal) + self.machines[:, None] - carried

    def stack(self, power: Complex) -> Real:
        """[P; Q] of the free rows. A generator that holds its voltage absorbs any Q."""
        free = power[self.free]
        stacked = np.concatenate([free.real, free.imag])
        stacked[self.held_slots] = 0
        return stacked

    def mismatch(self, v: Complex, nominal: Complex) -> Real:
        """What is left of each equation."""
        stacked = self.stack(self.surplus(v, nominal))
        if self.held.size:
            stacked[self.held_slots] = 1 - np.abs(v[self.held]) / self.held_v[:, None]
        return stacked

    def flat_start(self) -> Complex:
        """The voltages without any load. They carry the transformers' ratios and phase shifts."""
        v = np.zeros(self.rows, dtype=complex)
        v[self.sources] = list(self.network.sources.values())
        current = (self.admittance @ v)[self.free]
        v[self.free] = -_factorise(self._free_conjugate.conj())(current)
        # Without load, long cables and capacitors can resonate.
        v[self.free] *= np.clip(np.abs(v[self.free]), 0.85, 1.15) / np.abs(v[self.free])
        v[self.held] *= self.held_v / np.abs(v[self.held])
        return v

    def jacobian(self, v: Complex, nominal: Complex) -> Any:
        """The derivative of [P; Q] with respect to [Re u; Im u]."""
        size = np.abs(v)
        carried = v * np.conj(self.admittance @ v)
        load_slope = -_by_parts(nominal, size * (self._current + 2 * size * self._impedance))
        own, load_slope, at = carried[self.free], load_slope[self.free], v[self.free]
        if self.dense:
            mutual = at[:, None] * self._free_conjugate * at.conj()
            both = np.hstack([np.diag(own + load_slope) + mutual, 1j * (np.diag(own) - mutual)])
            matrix = np.vstack([both.real, both.imag])
            matrix[self.held_slots] = 0
            matrix[self.held_slots, self.held_slots - at.size] = 1
            return matrix
        entries = self._free_conjugate.tocoo()
        mutual = at[entries.row] * entries.data * at[entries.col].conj()
        diagonal = np.arange(at.size)
        i, j = np.concatenate([entries.row, diagonal]), np.concatenate([entries.col, diagonal])
        both = np.concatenate([mutual, own + load_slope, -1j * mutual, 1j * own])
        i, j = np.tile(i, 2), np.concatenate([j, j + at.size])
        kept = ~np.isin(i + at.size, self.held_slots)
        values = np.concatenate([both.real, both.imag[kept], np.ones(self.held.size)])
        i = np.concatenate([i, i[kept] + at.size, self.held_slots])
        j = np.concatenate([j, j[kept], self.held_slots - at.size])
        return sparse.csc_array((values, (i, j)), shape=(2 * at.size, 2 * at.size))

    def linearise(self, v: Complex, nominal: Complex) -> Linearisation:
        """Factorise the Jacobian at a solution."""
        return Linearisation(v, nominal, _factorise(self.jacobian(v, nominal)))

    def response(self, around: Linearisation, change: Complex) -> Complex:
        """To first order, the u of every row for each column of changes in nominal power."""
        step = around.solve(self.stack(self.at_voltage(around.v[:, None], change)))
        u = np.zeros(change.shape, dtype=complex)
        u.real[self.free], u.imag[self.free] = step[: self.free.size], step[self.free.size :]
        return u

    def newton(self, start: Complex, nominal: Complex) -> Complex | None:
        """Solve one draw by Newton's method in polar form; None if it diverges."""
        v = start.copy()
        for _ in range(NEWTON_STEPS):
            mismatch = self.mismatch(v[:, None], nominal[:, None])[:, 0]
            jacobian = self.jacobian(v, nominal)
            try:
                if self.dense:
                    step = np.linalg.solve(jacobian, mismatch)
                else:
                    step = _factorise(jacobian)(mismatch)
            except np.linalg.LinAlgError:
                return None
            growth, turn = step[: self.free.size], step[self.free.size :]
            # Beyond this a magnitude would turn negative, and only a spurious root could follow.
            if not np.abs(growth).max() < 1:
                return None
            v[self.free] *= (1 + growth) * np.exp(1j * turn)
            if np.abs(step).max() < NEWTON_TOLERANCE:
                return v
        return None

    def chord(self, around: Linearisation, nominal: Complex, last_step: float) -> Complex:
        """Solve a batch with one Jacobian; NaN for the draws that are too far from it."""
        draws = nominal.shape[1]
        solved = np.full(nominal.shape, np.nan, dtype=complex)
        open_draws = np.arange(draws)
        v = np.repeat(around.v[:, None], draws, axis=1)
        origin, half = around.v[self.free, None], self.free.size
        last = np.full(draws, np.inf)
        for _ in range(CHORD_STEPS):
            step = around.solve(self.mismatch(v, nominal))
            v[self.free] += origin * (step[:half] + 1j * step[half:])
            size = np.abs(step).max(axis=0)
            stalled = ~(size < 0.8 * last)
            # Very short branches leave rounding noise that can lie above `last_step`.
            done = (size < last_step) | (stalled & (size < NEWTON_TOLERANCE))
            going = ~(done | stalled | (size > 1))
            last = size
            if not going.all():
                solved[:, open_draws[done]] = v[:, done]
                if not going.any():
                    break
                v, nominal = v[:, going], nominal[:, going]
                open_draws, last = open_draws[going], size[going]
        return solved


def _by_parts(power: Complex, factor: Complex) -> Complex:
    """P times the factor's real part, and Q times its imaginary part."""
    return np.asarray(power.real * factor.real + 1j * power.imag * factor.imag, dtype=complex)


def _factorise(matrix: Any) -> Callable[[Any], Any]:
    """A function that solves with this matrix. Raises LinAlgError if it is singular."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(matrix).__matmul__
    from scipy.sparse.linalg import splu

    try:
        return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A").solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
