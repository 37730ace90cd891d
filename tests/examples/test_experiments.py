import pandas as pd


def test_every_experiment_runs_and_resumes(python, root, tmp_path):
    command = (root / "inference/experiments.py", "-o", tmp_path, "--size", "small", "--jobs", "1")
    python(*command)
    assert len(list(tmp_path.glob("*.csv"))) == 12 and len(list(tmp_path.glob("*.png"))) == 9
    table = pd.read_csv(tmp_path / "learning.csv").set_index(["model", "N"])
    assert table.loc[("network", 4), "r2"] > max(0.98, table.loc[("darcy", 4), "r2"])
    made = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/**/*") if path.is_file()}
    python(*command, "--only", "learning")
    assert made == {path: path.stat().st_mtime_ns for path in made}
