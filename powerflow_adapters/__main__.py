"""`python -m powerflow_adapters` is the command `jointbounds-feeder`."""

import sys

from powerflow_adapters.cli import main

if __name__ == "__main__":
    sys.exit(main())
