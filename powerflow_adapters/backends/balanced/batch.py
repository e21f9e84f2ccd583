"""A batch of operating points in the network's own terms: rows and per unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerflow_adapters.backends.balanced.network import Complex, Index, Real


@dataclass(frozen=True)
class Sites:
    """Where sites inject. There is an entry for each pair of a site and one of its rows.

    Attributes:
        rows: The row of each entry.
        owners: Its site.
        pu_per_kva: What the row gets of the site's power.
    """

    rows: Index
    owners: Index
    pu_per_kva: Real

    def on_rows(self, power_kva: Complex, rows: int) -> Complex:
        """From kVA of shape (draws, sites) to pu of shape (rows, draws)."""
        power = np.zeros((rows, len(power_kva)), dtype=complex)
        np.add.at(power, self.rows, power_kva.T[self.owners] * self.pu_per_kva[:, None])
        return power


@dataclass(frozen=True)
class Batch:
    """The power of the sites, and the scale of each group of loads that move together.

    Attributes:
        power_kva: Of shape (draws, sites).
        groups: The power that each group draws at a scale of 1, of shape (rows, groups). It is
            one dense column, or else sparse.
        scales: Of shape (draws, groups).
    """

    sites: Sites
    power_kva: Complex
    groups: Any
    scales: Real

    def __len__(self) -> int:
        return len(self.scales)

    def part(self, draws: slice | Index) -> "Batch":
        """Some of the draws."""
        return Batch(self.sites, self.power_kva[draws], self.groups, self.scales[draws])

    def power(self) -> Complex:
        """What sites and loads put into each row at 1 pu, of shape (rows, draws)."""
        power = self.sites.on_rows(self.power_kva, self.groups.shape[0])
        power -= self.groups @ self.scales.T
        return power

    def centre(self) -> "Batch":
        """One draw in the middle of the batch. A few hundred draws tell it well."""
        some = self.part(slice(None, None, max(len(self) // 256, 1)))
        finite = np.isfinite(some.power_kva).all(axis=1) & np.isfinite(some.scales).all(axis=1)
        if finite.any() and not finite.all():
            some = some.part(np.flatnonzero(finite))
        return Batch(self.sites, _mean(some.power_kva), self.groups, _mean(some.scales))


@np.errstate(all="ignore")
def _mean(draws: Any) -> Any:
    # Taken from the first draw, the mean of a column that never changes is exact.
    return draws[:1] + (draws - draws[0]).mean(axis=0)
