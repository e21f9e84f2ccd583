"""What a Gaussian system answers with."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import betaincinv

# Below this, rounding in a logarithm is no longer small beside a tolerance on the probability. A
# bound's logarithm is then reported as the answer: the two agree to about six digits or more.
LOG_FLOOR = -1e8
_QUADRATURE = "It rests on quadrature, whose error is tested but not proven."


class ConvergenceWarning(RuntimeWarning):
    """Sampling reached its cap before the tolerance. The result's interval still applies."""


@dataclass(frozen=True)
class Estimate:
    """A probability with its interval.

    Attributes:
        value: The estimate.
        low: The lower end of a two-sided interval at the confidence asked for. Where `samples`
            is 0, nothing was sampled, and the interval is proven unless it `assumes` something.
        high: Its upper end.
        log_value: The natural logarithm of the estimate, which survives where `value` underflows.
        samples: The number of points used.
        converged: Whether the interval is as narrow as was asked.
        assumes: What the interval rests on besides chance, if anything.

    >>> import jointbounds as jb
    >>> cov = [[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]]
    >>> system = jb.GaussianSystem([[1, 0, 0], [0, 1, 0], [0, 0, 1]], upper=0, cov=cov)
    >>> risk = system.risk(rtol=0.001)  # It is 3/4.
    >>> round(risk.value, 2), risk.low < 0.75 < risk.high, risk.converged
    (0.75, True, True)
    """

    value: float
    low: float
    high: float
    log_value: float
    samples: int
    converged: bool
    assumes: str = ""

    @classmethod
    def from_counts(cls, failures: int, draws: int, confidence: float = 0.99) -> "Estimate":
        """The share of failures in independent draws, with Clopper and Pearson's (1934) interval.

        >>> print(Estimate.from_counts(10, 1000))
        0.01 [0.003727, 0.02128] (1,000 samples)
        """
        if not 0 <= failures <= draws or draws < 1:
            raise ValueError(f"failures must be from 0 to draws; got {failures} of {draws}.")
        low, high = binomial_interval(failures, draws, confidence)
        return cls(failures / draws, low, high, log_of(failures / draws), draws, converged=True)

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        if self.value == 0 and self.log_value > -math.inf:
            text = f"exp({self.log_value:.6g})"
        else:
            text = f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"
        basis = f"{self.samples:,} samples" if self.samples or self.assumes else "proven"
        text = f"{text} ({basis}{'' if self.converged else ', not converged'})"
        return f"{text}. {self.assumes}" if self.assumes else text


class LogRange(NamedTuple):
    """A value and its interval, all as logarithms, and whether they rest on quadrature."""

    value: float
    low: float
    high: float
    samples: int = 0
    integrated: bool = False

    @classmethod
    def between(cls, low: float, high: float) -> "LogRange":
        """Return the middle of proven limits, which are widened by their rounding error."""
        low, high = min(low, high, 0.0), min(max(low, high), 0.0)
        if high < LOG_FLOOR or low == 0:
            return cls(high, high, high)
        middle = high if low == high else high + math.log1p(math.expm1(low - high) / 2)
        return cls(middle, low * (1 + 1e-13) - 1e-15, min(high * (1 - 1e-13) + 1e-15, 0.0))

    def within(self, proven: "LogRange") -> "LogRange":
        """Clip to proven limits."""
        if self.low > proven.high or self.high < proven.low:
            return proven._replace(samples=self.samples)
        value = min(max(self.value, proven.low), proven.high)
        low, high = max(self.low, proven.low), min(self.high, proven.high)
        return LogRange(value, low, high, self.samples, self.integrated or proven.integrated)

    def complement(self) -> "LogRange":
        """Return one minus the probability."""
        value, high, low = (log_complement(log) for log in self[:3])
        return self._replace(value=value, low=low, high=high)

    def relative_error(self) -> float:
        """Return half the interval's width as a fraction of the value."""
        if self.high == self.low:
            return 0.0
        if self.high - self.value > 700:
            return math.inf
        return (math.exp(self.high - self.value) - math.exp(self.low - self.value)) / 2

    def estimate(self, *, converged: bool) -> Estimate:
        """Leave the logarithms."""
        value, low, high = (math.exp(log) for log in self[:3])
        # A sampled interval claims no proof in any case.
        assumes = _QUADRATURE if self.integrated and not self.samples else ""
        return Estimate(value, low, high, float(self.value), self.samples, bool(converged), assumes)


def binomial_interval(hits: float, count: int, confidence: float) -> tuple[float, float]:
    """Return Clopper and Pearson's interval, which stays honest at zero hits."""
    tail = (1 - confidence) / 2
    low = betaincinv(hits, count - hits + 1, tail) if hits > 1e-3 else 0.0
    high = betaincinv(hits + 1, count - hits, 1 - tail) if hits < count else 1.0
    return float(low) if hits <= count else tail ** (1 / count), float(high)


def log_of(probability: float) -> float:
    """Return the logarithm, or -inf at and below zero."""
    return math.log(probability) if probability > 0 else -math.inf


def log_complement(log: float) -> float:
    """Return log(1 - exp(log)), accurately at both ends."""
    return math.log1p(-math.exp(log)) if log < -0.7 else log_of(-math.expm1(log))
