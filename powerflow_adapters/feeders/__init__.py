"""Built-in feeders and profiles. CREDITS.md, beside them, says where the data come from."""

from pathlib import Path

IEEE37 = Path(__file__).with_name("ieee37.json")
"""The published figures of the IEEE 37-node test feeder."""

AUGUST_2012 = Path(__file__).with_name("august-2012.csv")
"""Five days in 5-minute steps: measured PV (NREL PVDAQ, system 50) and a modelled load."""
