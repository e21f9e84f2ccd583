"""Write one step of a study as an OpenDSS script."""

from pathlib import Path

from powerflow_adapters.backends.opendss.circuit import Circuit
from powerflow_adapters.backends.opendss.controls import Controls
from powerflow_adapters.backends.opendss.wiring import Wiring
from powerflow_adapters.backends.snapshot import Snapshot


def script(
    snapshot: Snapshot, path: Path, circuit: Circuit, wiring: Wiring, controls: Controls
) -> bytes:
    """The content of a script that will lie at `path`."""
    raise NotImplementedError
