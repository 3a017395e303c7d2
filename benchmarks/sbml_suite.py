"""Every case in a folder of the SBML stochastic test suite, read from its file and run exactly.

    python -m benchmarks.sbml_suite FOLDER [RUNS]

The suite asks that Z lie in (-3, 3) and Y in (-5, 5), and allows a correct simulator a few misses.
"""

import sys
import time
from pathlib import Path

from tests.sbml.suite import statistics

if __name__ == "__main__":
    runs = int(sys.argv[2]) if len(sys.argv) > 2 else 10_000
    print(" case  tests  max |Z|  misses  max |Y|  misses  exact where sd = 0  CPU s")
    for case in sorted(Path(sys.argv[1]).glob("[0-9]*")):
        began = time.process_time()
        z, y, exact = statistics(case, runs, seed=int(case.name))
        tests = f"{abs(z).max():9.2f}{sum(abs(z) >= 3):8}{abs(y).max():9.2f}{sum(abs(y) >= 5):8}"
        print(
            f"{case.name}{len(z):7}{tests}{exact!s:>20}{time.process_time() - began:7.1f}",
            flush=True,
        )
