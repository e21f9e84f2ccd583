"""Tells whether stored files are still as a run wrote them. It guards against slips, not fraud."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from powerflow_adapters.results.fingerprint import file_checksum, shown

EDITED = "was changed after the study wrote it, so these may not be the study's results."


def sealed(summary: Mapping[str, Any], indent: int) -> str:
    """A summary as JSON, with the checksum of its own content."""
    content = json.loads(json.dumps(summary, ensure_ascii=False).encode(errors="replace"))
    content["checksum"] = _checksum(content)
    return json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False) + "\n"


def is_intact(summary: Mapping[str, Any]) -> bool:
    """Whether its content is as it was written, however it is spaced."""
    if summary.keys() & {"checksum", "descriptions", "capacities"}:
        return summary.get("checksum") == _checksum(summary)
    # The first release had no checksum, but its fingerprint repeats the settings.
    settings, inputs = summary.get("settings"), summary.get("inputs")
    return (
        isinstance(settings, dict)
        and isinstance(inputs, dict)
        and all(shown(settings[key]) == inputs[key] for key in settings.keys() & inputs.keys())
    )


def is_as_written(path: Path, checksum: str) -> bool:
    """Apart from line ends, which Git and file transfers change."""
    return checksum == file_checksum(path) or (
        checksum == hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    )


def _checksum(summary: Mapping[str, Any]) -> str:
    content = {key: value for key, value in summary.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
