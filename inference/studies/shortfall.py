"""`paper` on the authors' two media, with one thing changed at a time."""

from functools import partial

import numpy as np
import pandas as pd
import pyro

import pyro_cg as cg
from pyro_cg.infer.adam import adam_steps
from pyro_cg.infer.draws import seeded
from studies.bench import Bench, summarise

CHANGES = {
    "none": {},
    "not recentred": {"recentre": False},
    "the paper's guide, not recentred": {"guide": "mean_field", "recentre": False},
    "shift and tempering": {"shift": True, "power": 0.007},
}


def shortfall(bench: Bench) -> pd.DataFrame:
    rows = [
        {"medium": case, "change": name}
        | bench.score(train, "paper", bench.authors(case), **changes)
        for case in ("case2", "case1")
        for name, changes in CHANGES.items()
        for train in bench.sets(bench.size.counts[-1], f"{case}-authors")
    ]
    return summarise(rows, ["medium", "change"])


def adam(bench: Bench) -> pd.DataFrame:
    """The paper's guide under the paper's optimiser, beside the optimum that Gauss-Newton finds."""
    train, test = bench.sets(bench.size.few, "case2-authors")[0], bench.authors("case2")
    key = f"adam-{bench.size.steps}-{len(test)}"
    return pd.DataFrame(bench.kept(key, partial(_with_adam, train, test, bench.size.steps))).T


def _with_adam(train: list[cg.Sample], test: list[cg.Sample], steps: int) -> dict[str, dict]:
    model, rows = cg.build_model(train, "paper", guide="mean_field", recentre=False), {}

    def record(name: str, guide: cg.Guide) -> None:
        elbo = -np.mean([pyro.infer.Trace_ELBO().loss(model, guide) for _ in range(20)])
        rows[name] = {"elbo": elbo} | cg.evaluate(cg.to_surrogate(model, guide), test)

    with pyro.get_param_store().scope(), seeded(0):
        guide = cg.Guide(model)
        for step, _ in enumerate(adam_steps(model, guide, steps, 0.03, decay=0.01), 1):
            if step in (steps // 30, steps // 3, 2 * steps // 3, steps):
                record(f"Adam, {step} steps", guide)
        guide = cg.Guide(model)
        guide.fit()
        record("Gauss-Newton", guide)
    return rows
