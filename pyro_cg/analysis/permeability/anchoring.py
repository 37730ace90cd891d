"""The level of a large scan's network, from the bound on a few windows of it.

In a window both are known, and their ratio is what the network misses there: the error that all
throats of the rock share, and the scatter of the window's own throats.
"""

import numpy as np

from pyro_cg.analysis.permeability.windows import as_block, spread_windows
from pyro_cg.data.blocks import BlockRun, equal_sides
from pyro_cg.pores.images.flow import UnitDrop
from pyro_cg.pores.images.fragments import Block
from pyro_cg.pores.images.survey import survey
from pyro_cg.surrogate.law import Estimate, Law

_VOXELS = {2: 1536**2, 3: 112**3}
_FEWEST, _MOST, _SHARE = 4, 32, 0.06  # windows; between those, they cover this share of the scan
_BY_DIRECTION = 0.3  # the share of the rock's own error that differs between its directions


def anchors(run: BlockRun, law: Law) -> np.ndarray:
    """Rows of a direction, the log ratio, its variance, the law's variance, and the novelty."""
    shape = run.image.shape
    voxels = _VOXELS[len(shape)]
    count = int(np.clip(_SHARE * np.prod(shape, dtype=float) / voxels, _FEWEST, _MOST))
    windows = spread_windows(shape, equal_sides(shape, voxels), count)
    blocks = [as_block(shape, window) for window in windows]
    found = dict(run.run(_ratios, blocks, law, name="windows"))
    return np.vstack([found[number]["rows"] for number in range(len(blocks))])


def _ratios(solid: np.ndarray, _: Block, law: Law) -> dict[str, np.ndarray]:
    rows = []
    if solid.any():
        network, _basins, readings = survey(solid, range(solid.ndim), sealed=False)
        conductance = law.conductance(network)
        for direction, reading in readings.items():
            circuit, estimate = reading.circuit, law.estimate(reading)
            flow = UnitDrop(circuit, conductance[circuit.throats], solid.ndim)
            ratio = estimate.mean - np.log(flow.power.sum())
            variance = law.network[2] ** 2 * reading.concentration
            rows.append((direction, ratio, variance, estimate.std**2, estimate.novelty))
    return {"rows": np.reshape(rows, (-1, 5))}


def anchored(law: Law, rows: np.ndarray, direction: int, flow: UnitDrop, few: float) -> Estimate:
    """Gaussian conditioning on the windows. With none that has a path, the prior stands.

    `few` is the concentration of the flow on few throats.
    """
    offset, between, of_throat = law.network
    along, ratios, variances, of_law, novelty = rows.T
    along = np.append(along, direction)
    prior = between**2 * (1 - _BY_DIRECTION + _BY_DIRECTION * (along[:, None] == along))
    prior *= max(np.median(novelty) if len(rows) else 2.0, 1.0) ** 4
    joint = prior[:-1, :-1] + np.diag(variances + of_law)
    gain, errors = np.linalg.solve(joint, prior[-1, :-1]), ratios - offset
    # Windows that disagree by more than their throats explain widen the interval.
    misfit = max((errors @ np.linalg.solve(joint, errors) + 2) / (len(rows) + 2), 1.0)
    variance = misfit * (prior[-1, -1] - gain @ prior[-1, :-1] + of_throat**2 * few)
    variance += np.median(of_law) if len(rows) else 0.0
    mean = np.log(flow.power.sum()) + offset + gain @ errors
    return Estimate(
        float(mean), float(np.sqrt(variance)), float(np.median(novelty)) if len(rows) else 0.0
    )
