"""Beyond the paper: other media, and finer simulations."""

import pandas as pd

from pyro_cg.analysis.figures import comparison_figure
from pyro_cg.analysis.metrics import predict_held_out
from studies.bench import MODELS, Bench


def extrapolation(bench: Bench) -> pd.DataFrame:
    """Trained on Case 2, and scored elsewhere."""
    count = bench.size.side
    tests = {
        "case1": bench.data("case1-test", min(count, bench.size.case1_test)),
        "tiled": bench.data("tiled-test", count),
        "dilute": bench.data("dilute-test", count // 2, bench.medium("case2", log_count=6.4)),
    }
    training = {
        model: bench.sets(min(8, bench.size.few) if model == "network" else bench.size.few)[0]
        for model in MODELS
    }
    return pd.DataFrame(
        {
            (name, m): bench.score(training[m], m, test)
            for name, test in tests.items()
            for m in MODELS
        }
    ).T


def resolved(bench: Bench) -> pd.DataFrame:
    """The network on simulations at resolution 2."""
    train = bench.data("resolved-train", min(8, bench.size.few), bench.medium("case2"), 2)
    test = bench.data("resolved-test", max(bench.size.side // 4, 2), bench.medium("case2"), 2)
    return pd.DataFrame({"network": bench.score(train, "network", test)}).T


def images(bench: Bench) -> pd.DataFrame:
    """Thresholded Gaussian fields, which have no disks."""
    blobs = bench.medium("blobs", **({"size": 32, "length": 0.04} if bench.size.small else {}))
    train, test = (
        bench.data("blobs-train", bench.size.few, blobs),
        bench.data("blobs-test", bench.size.side, blobs),
    )
    result = predict_held_out(bench.fit(train, "darcy"), test[:1]).isel(sample=0)
    bench.save(comparison_figure([("darcy", test[0].medium, result)]), "images")
    counts = sorted({max(len(train) // 4, 2), len(train)})
    return pd.DataFrame(
        {(m, n): bench.score(train[:n], m, test) for m in MODELS[:2] for n in counts}
    ).T
