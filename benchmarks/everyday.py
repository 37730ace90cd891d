"""Fits and predictions through the command, in units of one solve of a Case 2 pack.

Each command runs in this process, after a first run that pays for imports and compilation.
"""

from timing import ratio, seconds  # isort: skip

import contextlib
import io
import tempfile

import pyro_cg as cg
from pyro_cg.cli.main import main

PACKS = 8


def cost(arguments: str) -> float:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return seconds(lambda: main([*arguments.split(), "-q"]))


with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    cost("simulate --preset small -n 1 --jobs 1 -o warm")
    solve = cost(f"simulate --preset case2 -n {PACKS} --seed 1 --jobs 1 -o packs") / PACKS
    for name, count in (("paper", 4), ("darcy", 8), ("network", 8)):
        fit = f"fit packs --model {name} -o {name}.model --first"
        cost(f"{fit} 2")
        ratio(f"fit of {name} to {count} packs / a solve", cost(f"{fit} {count}"), solve)
        predict = f"predict {name}.model {'packs ' * 4} -o out.nc"
        cost(predict)
        ratio(f"a solve / a prediction by {name}", solve, cost(predict) / (4 * PACKS))
    print(
        f"{sum(len(sample.medium) for sample in cg.read_samples('packs')) / PACKS:.0f} disks a pack"
    )
