"""Error against cost of the Stokes solver, beside gmsh and DOLFINx.

Run it in the environment that `make test-dolfinx` builds. Times are from geometry to three gridded
flows, on one core.
"""

from timing import peak_gigabytes, ratio, seconds  # isort: skip

import sys

import numpy as np

import pyro_cg as cg

AXIS = np.linspace(0, 1, 129)
BASELINE = {"mesher": "gmsh", "solver": "dolfinx"}  # MUMPS, one factorisation for the three flows


def measure(pack: cg.DiskPack, truth: np.ndarray, **settings: object) -> float:
    solved, fluid = [], pack.locate(AXIS, AXIS) < 0
    cost = seconds(lambda: solved.append(cg.solve_stokes(pack, cg.StokesSettings(**settings))))
    errors = np.linalg.norm([(solved[0].pressure - truth)[:, fluid], truth[:, fluid]], axis=2)
    print(
        f"  {settings!s:64}{solved[0].num_elements:8} elements",
        f"{cost:7.2f} s  error {(errors[0] / errors[1]).max():.2%}",
        flush=True,
    )
    return cost


def accuracy() -> None:
    cg.solve_stokes(
        cg.DiskPack([(0.5, 0.5, 0.1)]), cg.StokesSettings(**BASELINE)
    )  # compiles the form
    dense = cg.preset("small", log_count=6.3, log_count_std=0, log_radius=-3.75).sample(5, 1)
    for pack in (cg.preset("case2", log_count_std=0).sample(), dense):
        print(f"{len(pack)} disks, solid fraction {1 - pack.porosity:.2f}, against resolution 3")
        truth = cg.solve_stokes(pack, cg.StokesSettings(resolution=3)).pressure
        ours = [measure(pack, truth, resolution=resolution) for resolution in (1, 1.5, 2)][0]
        ratio("  DOLFINx / embedded, on our mesh", measure(pack, truth, solver="dolfinx"), ours)
        for resolution in (1, 1.5, 2) if pack is dense else (1,):
            baseline = measure(pack, truth, resolution=resolution, **BASELINE)
            ratio("  that / ours at resolution 1", baseline, ours)


def scaling() -> None:
    for count in (2_500, 10_000, 20_000):
        pack = cg.preset("case1", log_count=np.log(count), log_count_std=0).sample()
        cost = seconds(lambda pack=pack: cg.solve_stokes(pack))
        print(f"Case 1, {len(pack):6} disks: {cost:6.1f} s, {peak_gigabytes():.2f} GB", flush=True)


cg.solve_stokes(cg.preset("small").sample())  # loads the compiled kernels
for part in sys.argv[1:] or ["scaling", "accuracy"]:
    {"scaling": scaling, "accuracy": accuracy}[part]()
