"""A study's data as people save them: profiles, loads, set-points, histories and covariances.

`sources` turns a text file (`text`, `delimited`), a workbook (`workbooks`) or a pandas object
(`frames`) into one `tables.Table` of cells with their line numbers; `rows` and `headings` find its
header, and `layouts` gives it one row for each time. `numbers` reads a column, `power` gives it a
unit, and `time_columns`, `stamps`, `zones` and `timeline` read the times. `profiles`, `history` and
`covariance` put these together, as the `options` ask. A fault that an option would mend carries a
stand-in for it, so that `needs` can list all such options at once.
`loads` and `setpoints` also match their `names` to the study's, and their rows to its steps with
`alignment`; `schedules` does both for a table with a row for each name. No
reader knows a feeder or a method.
"""

from powerflow_adapters.inputs.covariance import read_covariance
from powerflow_adapters.inputs.history import History, read_history
from powerflow_adapters.inputs.loads import NamedLoad, read_loads
from powerflow_adapters.inputs.needs import as_toml, with_stand_ins
from powerflow_adapters.inputs.options import (
    GivenOptions,
    HistoryOptions,
    LoadOptions,
    ProfileOptions,
    TableOptions,
)
from powerflow_adapters.inputs.profiles import Profiles, read_profiles
from powerflow_adapters.inputs.setpoints import read_positions, read_setpoints
from powerflow_adapters.inputs.text import InputError, read_text

__all__ = [
    "GivenOptions",
    "History",
    "HistoryOptions",
    "InputError",
    "LoadOptions",
    "NamedLoad",
    "ProfileOptions",
    "Profiles",
    "TableOptions",
    "as_toml",
    "read_covariance",
    "read_history",
    "read_loads",
    "read_positions",
    "read_profiles",
    "read_setpoints",
    "read_text",
    "with_stand_ins",
]
