"""Beyond the paper: other media, and finer simulations."""

import pandas as pd

from pyro_cg.analysis.figures import comparison_figure
from pyro_cg.analysis.metrics import predict_held_out
from studies.bench import MODELS, Bench
from studies.calibration import away


def extrapolation(bench: Bench) -> pd.DataFrame:
    """Trained on Case 2, and scored elsewhere."""
    tests = away(bench)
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
    few = max(len(train) // 4, 2)
    counts = {"paper": len(train), "darcy": len(train), "network": few}
    cases = [
        (
            m,
            test[0].medium,
            predict_held_out(bench.fit(train[: counts[m]], m), test[:1]).isel(sample=0),
        )
        for m in MODELS[1:]
    ]
    bench.save(comparison_figure(cases), "images")
    return pd.DataFrame({(m, n): bench.score(train[:n], m, test) for m, n in counts.items()}).T
