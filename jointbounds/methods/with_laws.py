"""Which methods know that noise may have a law other than the normal one."""

from jointbounds.methods.boole import Boole
from jointbounds.methods.calibrated import Calibrated
from jointbounds.methods.cvar import CVaR
from jointbounds.methods.deterministic import Deterministic
from jointbounds.methods.individual import Individual
from jointbounds.methods.joint import Joint
from jointbounds.methods.least_risk import LeastRisk
from jointbounds.methods.moment import Moment
from jointbounds.methods.names import describe, method_for
from jointbounds.methods.on_tangent import OnTangent
from jointbounds.methods.scenario import Scenario
from jointbounds.rows.solution import Method

_TAKE_LAWS = (
    Joint,
    LeastRisk,
    Boole,
    Individual,
    Calibrated,
    Scenario,
    CVaR,
    Moment,
    Deterministic,
)


def require_laws(method: Method) -> None:
    """Refuse a method that could take the rows' deviations for normal ones.

    That is every method with a `solve` of its own, since the contract has no word for a law.
    """
    if type(method) is OnTangent:
        return require_laws(method_for(method.method))
    if not any(
        isinstance(method, kind) and type(method).solve is kind.solve for kind in _TAKE_LAWS
    ):
        raise ValueError(
            f'Method "{describe(method).name}" cannot take StudentT, Mixture or Copula noise. '
            'Use method "joint", "boole" or "scenario", or give draws of the noise as jb.Samples.'
        )
    return None
