"""The methods of a study: those of `jointbounds` on a linear model, and four on the power flow."""

from dataclasses import dataclass
from typing import Any

import jointbounds as jb


@dataclass(frozen=True)
class StudyMethod:
    """A method of the core, and whether it sees the `nonlinear` power flow or its tangent.

    Without one, nothing is optimised, and fixed set-points are judged.
    """

    name: str
    summary: str
    method: jb.methods.Described | None
    nonlinear: bool = False

    @property
    def from_history(self) -> bool:
        """Whether it tests its set-points on past errors in the power flow, and assumes no law."""
        return self.nonlinear and isinstance(self.method, jb.methods.Calibrated)


_SUMMARY = "Like joint, but under the full, nonlinear power flow instead of a linear model."
JOINT_AC = StudyMethod("joint-ac", _SUMMARY, jb.methods.Joint(), nonlinear=True)
UNCURTAILED = StudyMethod(
    "uncurtailed", "Curtails nothing: the risk of the feeder as it is.", None, nonlinear=True
)
GIVEN = StudyMethod(
    "given", "Optimises nothing: the risk at your own set-points.", None, nonlinear=True
)
_FROM_HISTORY = "Confirms ε on past errors, replayed through the nonlinear power flow."
_OWN = {method.name: method for method in (JOINT_AC, UNCURTAILED, GIVEN)}
METHODS = (*jb.methods.NAMES, *_OWN)


def study_method(given: Any) -> StudyMethod:
    """What a name or a method object stands for in a study."""
    if isinstance(given, StudyMethod):
        return given
    if isinstance(given, str) and given not in jb.methods.NAMES:
        if given in _OWN:
            return _OWN[given]
        raise ValueError(f"method {given!r} is unknown. Choose from: {', '.join(METHODS)}.")
    method = jb.methods.describe(given)
    if getattr(type(method), "solve", None) is jb.methods.Calibrated.solve:
        return StudyMethod(method.name, _FROM_HISTORY, method, nonlinear=True)
    return StudyMethod(method.name, method.summary, method)
