"""Groups of loads whose voltages move together."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.opendss.moving import Moving
from powerflow_adapters.backends.opendss.wiring import Wiring

MOST_GROUPS = 128
_INJECTIONS = 48


def groups_of(
    wiring: Wiring,
    response: Callable[[NDArray[np.float64]], NDArray[np.complex128]],
    controls: Moving,
    sizes: NDArray[np.float64],
) -> NDArray[np.intp]:
    """The group of each port, by its `response` to currents at the controls and at random nodes.

    The group with the widest spread, weighted by `sizes`, is halved until there are enough.
    """
    if len(sizes) <= MOST_GROUPS:
        return np.arange(len(sizes))
    # A current at a low voltage would single out the house next to it.
    chances = np.minimum(wiring.base_volts, np.quantile(wiring.base_volts, 0.9)) ** 2
    nodes = np.random.default_rng(0).choice(len(chances), _INJECTIONS, p=chances / chances.sum())
    conductors = np.append(wiring.ports.plus[nodes], controls.conductors)
    amps = np.zeros((wiring.is_dead.size, len(conductors)))
    amps[conductors, np.arange(len(conductors))] = 1
    moved = response(amps)
    moved /= np.abs(moved).max(axis=0) + 1e-300
    features = np.hstack([moved.real, moved.imag])

    def widest(members: NDArray[np.intp]) -> tuple[float, NDArray[np.bool_], NDArray[np.intp]]:
        apart = features[members] - np.average(features[members], axis=0, weights=sizes[members])
        weighted = apart * np.sqrt(sizes[members, None])
        axis = np.linalg.eigh(weighted.T @ weighted)[1][:, -1]
        side = apart @ axis > 0
        return float((weighted**2).sum()) if np.ptp(1 * side) else 0.0, side, members

    groups = [widest(np.arange(len(sizes)))]
    while len(groups) < MOST_GROUPS and groups[-1][0]:
        _, side, members = groups.pop()
        groups += [widest(members[side]), widest(members[~side])]
        groups.sort(key=lambda group: group[0])
    group = np.empty(len(sizes), dtype=np.intp)
    for number, (*_, members) in enumerate(groups):
        group[members] = number
    return group
