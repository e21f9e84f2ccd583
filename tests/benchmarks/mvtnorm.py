"""R's mvtnorm as a peer. Debian's package is r-cran-mvtnorm."""

import shutil
import subprocess
from functools import cache

import numpy as np

SCRIPT = """
library(mvtnorm); set.seed(1)
x <- scan(file("stdin"), quiet = TRUE); d <- x[1]
corr <- matrix(x[2:(1 + d * d)], d); upper <- matrix(x[-(1:(1 + d * d))], d)
run <- function() apply(upper, 2, function(u) pmvnorm(upper = u, corr = corr, algorithm = %s))
runs <- 0; start <- proc.time()[[1]]
while (proc.time()[[1]] - start < 0.2) { p <- run(); runs <- runs + 1 }
cat(sprintf("%%.17g", c((proc.time()[[1]] - start) / runs / ncol(upper), p)))
"""


@cache
def is_installed():
    command = ["Rscript", "-e", "library(mvtnorm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def timed(upper, correlation, algorithm):
    """Return the CPU seconds for each row of limits, as R measures them, and the probabilities."""
    numbers = " ".join(map(str, np.r_[len(correlation), correlation.ravel(), np.ravel(upper)]))
    command = ["Rscript", "-e", (SCRIPT % algorithm).strip().replace("\n", "; ")]
    output = subprocess.run(command, input=numbers, capture_output=True, text=True, check=True)
    seconds, *values = map(float, output.stdout.split())
    return seconds, np.array(values)
