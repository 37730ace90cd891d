"""Why `paper` falls short of the publication: one thing changed at a time.

Only the first row is recentred.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro

import pyro_cg as cg
from pyro_cg.fine.mesh.boundary import boundary_velocity
from pyro_cg.fine.mesh.embedded import solve_embedded
from pyro_cg.fine.mesh.gmsh_mesher import polygon_mesh
from pyro_cg.fine.mesh.gridding import to_grid
from pyro_cg.fine.mesh.triangles import Mesh
from pyro_cg.infer.adam import adam_steps
from pyro_cg.infer.draws import seeded
from studies.bench import Bench, summarise


def shortfall(bench: Bench) -> pd.DataFrame:
    size, white = bench.size, bench.medium("case2", white_radius_field=True)
    train, test = bench.sets(size.few)[0], bench.test
    white_train, white_test = (
        bench.data("white-train", size.few, white),
        bench.data("white-test", size.test // 2, white),
    )
    polygon_train, polygon_test = _polygons(bench, white_train), _polygons(bench, white_test)
    plain = partial(bench.score, model="paper", recentre=False)
    rows = {
        "as it is": bench.score(train, "paper", test),
        "not recentred": plain(train, test=test),
        "mean-field guide": plain(train, test=test, guide="mean_field"),
        "mean-field guide under Adam": bench.kept(
            f"adam-{size.steps}-{len(test)}", partial(_with_adam, train, test, size.steps)
        ),
        "tempered by 1/300": plain(train, test=test, power=1 / 300),
        "white-noise radii": plain(white_train, test=white_test),
        "white-noise radii and polygons": plain(polygon_train, test=polygon_test),
    }
    return summarise([{"change": name} | row for name, row in rows.items()], ["change"])


def _with_adam(train: list[cg.Sample], test: list[cg.Sample], steps: int) -> dict[str, float]:
    """The paper's optimiser: Adam at its default learning rate, between closed-form updates."""
    model = cg.build_model(train, "paper", guide="mean_field", recentre=False)
    guide = cg.Guide(model)
    with pyro.get_param_store().scope(), seeded(0):
        for _ in adam_steps(model, guide, steps, 0.001, decay=1):
            pass
    surrogate = cg.to_surrogate(model, guide)
    return cg.evaluate(surrogate, test) | {"kept": len(surrogate.kept_features)}


def _polygons(bench: Bench, samples: list[cg.Sample]) -> list[cg.Sample]:
    """The same packs, solved around the inscribed polygons of the authors' mesher."""
    folder = bench.folder / "data" / Path(samples[0].name).parent.name.replace("white", "polygons")
    for index, sample in enumerate(samples):
        if not (path := folder / f"{index:04d}.npz").exists():
            mesh = _inscribed(sample.medium.separated(), 0.017 if bench.size.small else 0.0055)
            solution = solve_embedded(mesh, *boundary_velocity(mesh))
            cg.Sample(
                sample.medium,
                np.eye(3),
                to_grid(sample.medium, mesh, solution, sample.pressure.shape[1:])[0],
            ).save(path)
    return cg.read_samples(folder, first=len(samples))


def _inscribed(disks: np.ndarray, size: float) -> Mesh:
    sides = np.maximum(5, np.rint(2 * np.pi * disks[:, 2] / size)).astype(int)
    owner = np.repeat(np.arange(len(disks)), sides)
    angle = np.concatenate([2 * np.pi * np.arange(count) / count for count in sides])
    rims = disks[owner, :2] + disks[owner, 2:] * np.column_stack([np.cos(angle), np.sin(angle)])
    return polygon_mesh(disks, owner, rims, 2 * size)
