"""The scripts and the demo run as a user would run them."""

import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest


def run(*command, **options):
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("script", ["inference/svi.py", "models/own_model.py"])
def test_scripts_learn(root, script):
    assert float(run(root / script, "100").split()[-1]) > 0.85


def test_the_nuts_script_ranks_the_guides(root):
    rows = [line.split()[-3:] for line in run(root / "inference/nuts.py", "50").splitlines()[-4:]]
    ratios = {name: float(ratio) for name, _, ratio in rows}
    assert ratios["mean_field"] < ratios["structured"] < 2


def test_every_experiment_runs_and_resumes(root, tmp_path):
    command = (root / "inference/experiments.py", "-o", tmp_path, "--size", "small", "--jobs", "1")
    run(*command)
    assert len(list(tmp_path.glob("*.csv"))) == 12 and len(list(tmp_path.glob("*.png"))) == 9
    table = pd.read_csv(tmp_path / "learning.csv").set_index(["model", "N"])
    assert table.loc[("network", 4), "r2"] > max(0.98, table.loc[("darcy", 4), "r2"])
    made = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/**/*") if path.is_file()}
    run(*command, "--only", "learning")
    assert made == {path: path.stat().st_mtime_ns for path in made}


def test_the_demo_runs_from_a_wheel_outside_the_checkout(root, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        root, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "*.egg-info")
    )
    run("-m", "pip", "wheel", "--no-deps", "-q", "-w", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {
            "pyro_cg"
        }
        wheel.extractall(site)
    assert run("-c", "import pyro_cg; print(pyro_cg.__file__)", cwd=site).startswith(str(site))
    lines = run("-m", "pyro_cg", "demo", "-o", tmp_path / "out", cwd=site).splitlines()
    r2 = {line.split()[0]: float(line.split()[3]) for line in lines[1:4]}
    assert 0.7 < r2["paper"] < r2["darcy"] < 0.999 < r2["network"]
    assert (tmp_path / "out" / "demo.png").stat().st_size > 100_000
