"""One process through many shapes of SIMEX fit: python bench/long_life.py [SHAPES]

Prints its memory maps, of which Linux allows 65,530, and its resident memory. Programs are kept on
disk as usual, so a second run, or one that was stopped, loads those that the first compiled.
"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxlbs

ROWS = [32, 64, 96, 128, *range(144, 257, 16), *range(288, 513, 32)]  # each pads to its own size


def main(shapes=400):
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    every = itertools.product(range(1, 6), range(1, 6), ROWS)
    print("| shapes | memory maps | resident MB |\n|---|---|---|")
    for done, (terms, strata, n) in enumerate(itertools.islice(every, shapes), 1):
        rng = np.random.default_rng(done)
        data = {f"x{j}": rng.normal(size=n) for j in range(terms)}
        columns = {"time": rng.exponential(size=n), "site": np.arange(n) % strata}
        options = {"time": "time", "strata": "site", "error_var": {"x0": 0.1}, "draws": 2}
        jaxlbs.fit(data | columns, list(data), **options)
        if done % max(shapes // 8, 1) == 0:
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print(f"| {done} | {maps:,} | {pages * 4096 / 1e6:,.0f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
