"""Compare nine treatments with one control, with a 5 % chance of any false finding.

All comparisons share the control, so they are correlated, and Bonferroni's threshold is too high.
The exact one is Dunnett's, here for a known variance.
"""

import numpy as np
from scipy.special import ndtri

import jointbounds as jb

patients = np.full(10, 40)  # the control comes first
differences = np.hstack([-np.ones((9, 1)), np.eye(9)])
z_scores = differences / np.sqrt(1 / patients[0] + 1 / patients[1:, None])


def no_finding(threshold):
    """The tests' acceptance region, for group means that differ by chance alone."""
    return jb.GaussianSystem(z_scores, lower=-threshold, upper=threshold, std=patients**-0.5)


bonferroni = -ndtri(0.05 / 18)
uncorrected_risk, bonferroni_risk = no_finding(1.96).risk(), no_finding(bonferroni).risk()
exact = no_finding(0).margin(0.05)

print(f"Uncorrected, |z| > 1.960: {uncorrected_risk}")
print(f"Bonferroni,  |z| > {bonferroni:.3f}: {bonferroni_risk}")
print(f"Dunnett,     |z| > {exact.value:.3f}: {exact.risk}")
