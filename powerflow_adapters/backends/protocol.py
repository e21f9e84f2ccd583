"""What a power-flow engine must offer, and what it may offer besides.

A *node* is a place whose voltage can be monitored. A *bus* is a place where power can be
injected: "712" spreads it evenly over the bus's phases, "712.1" puts it on one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.inverters import Inverter


class FeederError(ValueError):
    """A feeder cannot be read or solved. The message names the cause and the remedy.

    >>> from powerflow_adapters import load_feeder
    >>> try:
    ...     load_feeder("ieee73")
    ... except FeederError as error:
    ...     print(error)
    "ieee73" is neither a file nor a built-in feeder (ieee37). Did you mean "ieee37"?
    """


@dataclass(frozen=True)
class Injections:
    """A batch of operating points, one for each draw.

    Attributes:
        buses: Where constant power is injected. A bus may appear more than once.
        power_kva: kW + j·kvar into the feeder, of shape (draws, buses).
        load_scale: The factor on every load's P and Q, of shape (draws,).
        load_factors: A further factor on each load, of shape (draws, loads), or (1, loads) if
            all draws have the same. It is None unless the backend `HasLoads`.
        time: The local time, if it is known, for controls that follow the clock.

    >>> two_draws = Injections(("724",), [[500], [500 - 100j]], load_scale=0.3)
    >>> two_draws.power_kva.shape, two_draws.load_scale.tolist()
    ((2, 1), [0.3, 0.3])
    """

    buses: tuple[str, ...]
    power_kva: NDArray[np.complex128]
    load_scale: NDArray[np.float64]
    load_factors: NDArray[np.float64] | None = None
    time: datetime | None = None

    def __post_init__(self) -> None:
        if isinstance(self.buses, str):
            raise ValueError(f'buses must be a sequence of names. Write ("{self.buses}",).')
        buses = tuple(map(str, self.buses))
        power_kva = np.asarray(self.power_kva, dtype=np.complex128)
        load_scale = np.asarray(self.load_scale, dtype=np.float64)
        if power_kva.ndim != 2 or power_kva.shape[1] != len(buses):
            raise ValueError(
                f"power_kva has shape {power_kva.shape}, but needs (draws, {len(buses)}): "
                "one column for each bus."
            )
        if load_scale.ndim == 0:
            load_scale = np.full(len(power_kva), load_scale)
        if load_scale.shape != (len(power_kva),):
            raise ValueError(
                f"load_scale has shape {load_scale.shape}, but needs ({len(power_kva)},): "
                "one factor for each draw."
            )
        if self.load_factors is not None:
            factors = np.asarray(self.load_factors, dtype=np.float64)
            if factors.ndim != 2 or len(factors) not in (1, len(power_kva)):
                raise ValueError(
                    f"load_factors has shape {factors.shape}, but needs ({len(power_kva)}, loads) "
                    "or (1, loads)."
                )
            object.__setattr__(self, "load_factors", factors)
        object.__setattr__(self, "buses", buses)
        object.__setattr__(self, "power_kva", power_kva)
        object.__setattr__(self, "load_scale", load_scale)


def draws_of(batch: Injections, draws: slice | NDArray[np.intp]) -> Injections:
    """A part of a batch."""
    factors = batch.load_factors
    if factors is not None and len(factors) > 1:
        factors = factors[draws]
    return Injections(
        batch.buses, batch.power_kva[draws], batch.load_scale[draws], factors, batch.time
    )


@runtime_checkable
class Backend(Protocol):
    """A feeder in a power-flow engine. These two members are enough for every method.

    >>> class Line:
    ...     nodes = ("end",)
    ...
    ...     def voltages(self, injections):
    ...         return 1 + 1e-4 * injections.power_kva.real.sum(axis=1, keepdims=True)
    >>> isinstance(Line(), Backend)
    True
    >>> Line().voltages(Injections(("end",), [[500]], 1.0)).tolist()
    [[1.05]]
    """

    @property
    def nodes(self) -> Sequence[str]:
        """The nodes' names: "bus", or "bus.phase" where phases differ."""

    def voltages(self, injections: Injections) -> NDArray[np.float64]:
        """Voltage magnitudes in pu, of shape (draws, nodes); NaN where a draw diverged."""


@dataclass(frozen=True)
class Sensitivities:
    """Voltage magnitudes at one operating point, with their derivatives there.

    Attributes:
        v_pu: Of shape (nodes,).
        per_kw: Of shape (nodes, buses).
        per_kvar: Of shape (nodes, buses).
        per_load_scale: Of shape (nodes,).
        per_load_factor: Of shape (nodes, loads). It is None unless it was asked for.

    >>> line = Sensitivities(np.ones(1), np.full((1, 1), 1e-4), np.full((1, 1), 5e-5), np.zeros(1))
    >>> (line.v_pu + line.per_kw @ [500] + line.per_kvar @ [-200]).round(3).tolist()
    [1.04]
    """

    v_pu: NDArray[np.float64]
    per_kw: NDArray[np.float64]
    per_kvar: NDArray[np.float64]
    per_load_scale: NDArray[np.float64]
    per_load_factor: NDArray[np.float64] | None = None


@runtime_checkable
class HasSensitivities(Protocol):
    """Exact derivatives. Without them, batched differences are used.

    >>> from powerflow_adapters import load_feeder
    >>> feeder = load_feeder("ieee37")
    >>> isinstance(feeder, HasSensitivities)
    True
    >>> feeder.sensitivities(Injections(("724", "741"), [[0, 0]], 0.3)).per_kw.shape
    (37, 2)
    """

    def sensitivities(self, point: Injections) -> Sensitivities:
        """Linearise at a batch of one draw. With no load and no power, this is the paper's.

        Raises:
            FeederError: If the power flow diverges at that point.
        """


@runtime_checkable
class HasControls(Protocol):
    """Regulators and capacitors. They hold their positions in every other call.

    >>> class Regulated:
    ...     tap = 0.0
    ...
    ...     def positions(self):
    ...         return {"regulator": self.tap}
    ...
    ...     def set_positions(self, positions):
    ...         self.tap = positions["regulator"]
    ...
    ...     def settle(self, point):
    ...         self.tap = -1.0 if point.power_kva.real.sum() > 400 else 0.0
    ...         return True
    >>> isinstance(Regulated(), HasControls)
    True
    """

    def positions(self) -> dict[str, float]:
        """Each control's present position, by name. Right after loading, the file's."""

    def set_positions(self, positions: Mapping[str, float]) -> None:
        """Move the controls to these positions."""

    def settle(self, point: Injections) -> bool:
        """Let the controls act from where they stand; False if they never come to rest."""


@runtime_checkable
class HasSubstation(Protocol):
    """The power drawn from the source. Without it, losses are taken as constant.

    >>> from powerflow_adapters import load_feeder
    >>> export = Injections(("724",), [[1000]], load_scale=0)
    >>> kw = load_feeder("ieee37").substation_kw(export)[0]
    >>> bool(-1000 < kw < -950)  # the rest is lost in the lines
    True
    """

    def substation_kw(self, injections: Injections) -> NDArray[np.float64]:
        """Real power into the feeder, of shape (draws,)."""


@dataclass(frozen=True)
class Generator:
    """PV that the model already holds.

    Attributes:
        kw: The array's rating, which may exceed the inverter's.
        kva: The inverter's rating, at which it clips, if the model has one.

    >>> Generator("roof", "611.3", kw=40, inverter=Inverter(pf=-0.95))
    Generator(name='roof', bus='611.3', kw=40, kva=None)
    """

    name: str
    bus: str
    kw: float
    kva: float | None = None
    inverter: Inverter = field(default_factory=Inverter, repr=False)


@runtime_checkable
class HasGenerators(Protocol):
    """Existing PV, which can serve as a study's sites.

    >>> class Street:
    ...     def __init__(self, roofs):
    ...         self.roofs = roofs
    ...
    ...     def generators(self):
    ...         return self.roofs
    ...
    ...     def without_generators(self):
    ...         return Street([])
    >>> isinstance(Street([Generator("roof", "end", kw=40)]), HasGenerators)
    True
    """

    def generators(self) -> Sequence[Generator]:
        """The PV in the model that is in service."""

    def without_generators(self) -> Backend:
        """The same feeder with that PV switched off, so that it is not counted twice."""


@dataclass(frozen=True)
class Layout:
    """What is known of a feeder besides its physics.

    Attributes:
        bus_of_node: The bus of each of `Backend.nodes`.
        source_buses: Buses whose voltage is given. They are not monitored by default.
        aliases: Other names of buses, such as a name for an index.
        branches: Pairs of buses that a line, switch or transformer joins.
        coordinates: (x, y) of those buses that the model places.
        load_kva: Nominal kW + j·kvar of the loads at each bus.
        engine: The engine's name and version.
        notes: What the user should know of how the model was read.
        files: The absolute path of every file that was read.
        unusable: For buses of the model that have no node, why not: "is out of service".
            The keys are in lower case.
        shared_names: The buses behind each name that several share. The keys are in lower case.

    >>> layout = Layout(["head", "end", "end"], source_buses=["head"], branches=[("head", "end")])
    >>> [bus for bus in layout.bus_of_node if bus not in layout.source_buses]
    ['end', 'end']
    """

    bus_of_node: Sequence[str]
    source_buses: Sequence[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    branches: Sequence[tuple[str, str]] = ()
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    load_kva: Mapping[str, complex] = field(default_factory=dict)
    engine: str = ""
    notes: Sequence[str] = ()
    files: Sequence[str] = ()
    unusable: Mapping[str, str] = field(default_factory=dict)
    shared_names: Mapping[str, Sequence[str]] = field(default_factory=dict)


@runtime_checkable
class HasLayout(Protocol):
    """Names, topology and loads, for checks of input, `inspect` and the report.

    >>> from powerflow_adapters import load_feeder
    >>> list(load_feeder("ieee37").layout().source_buses)
    ['799']
    """

    def layout(self) -> Layout:
        """Describe the feeder."""
