"""The largest study that is accepted. Results are held in memory, in about 1 GB at these limits."""

from powerflow_adapters.results.formats import counted

MAX_STUDY_FILE_BYTES = 2_000_000
MAX_SITES = 2_000
MAX_STEPS = 600_000  # a year of minutes fits
MAX_SAMPLES = 10_000_000
MAX_JOBS = 256
MAX_STEP_ROWS = 2_000_000  # steps × methods
MAX_SETPOINTS = 40_000_000  # steps × methods × (sites + controls)
MAX_LOAD_FACTORS = 20_000_000  # steps × loads, where loads have their own profiles

_REMEDY = "Split the study with profiles.start and profiles.end"


def load_faults(steps: int, loads: int) -> list[str]:
    """What makes profiles for so many loads too large, if anything does."""
    if steps * loads <= MAX_LOAD_FACTORS:
        return []
    return [
        f"loads: {steps:,} steps and {loads:,} loads make {steps * loads:,} factors, more than "
        f"the limit of {MAX_LOAD_FACTORS:,}. {_REMEDY}."
    ]


def size_faults(steps: int, methods: int, sites: int, controls: int = 0) -> list[str]:
    """What makes a study of this size too large, if anything does."""
    if steps > MAX_STEPS:
        return [f"profiles: {steps:,} steps are more than the limit of {MAX_STEPS:,}. {_REMEDY}."]
    for what, count, limit in (
        ("rows of steps.csv", steps * methods, MAX_STEP_ROWS),
        ("set-points", steps * methods * (sites + controls), MAX_SETPOINTS),
    ):
        if count > limit:
            return [
                f"profiles: {steps:,} steps, {counted(methods, 'method')} and "
                f"{sites:,} sites make {count:,} {what}, more than the limit of {limit:,}. "
                f"{_REMEDY}, or run fewer methods at a time."
            ]
    return []
