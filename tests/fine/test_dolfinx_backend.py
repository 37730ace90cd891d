import os
import sys
from dataclasses import replace

import numpy as np
import pytest

import pyro_cg as cg
from pyro_cg.cli.main import main
from pyro_cg.fine.mesh.dolfinx_backend import load_dolfinx


@pytest.fixture(autouse=True)
def dolfinx():
    try:
        load_dolfinx()
    except cg.InputError as error:
        (pytest.fail if os.environ.get("REQUIRE_DOLFINX") else pytest.skip)(str(error))


@pytest.mark.parametrize(
    ("medium", "mesher"),
    [
        (cg.preset("small").sample(), "radial"),
        (cg.preset("small", log_count=4, log_radius=-3.2).sample(), "gmsh"),
        (cg.DiskPack([(0.4, 0.5, 0.1), (0.6, 0.5, 0.1)]), "radial"),
        (cg.RandomBlobs(size=40, length=0.04, wall_repulsion=0).sample(), "radial"),
    ],
)
def test_both_solvers_agree_on_one_mesh(medium, mesher):
    settings = cg.StokesSettings(mesher=mesher)
    ours, theirs = (
        cg.solve_stokes(medium, replace(settings, solver=s)) for s in ("embedded", "dolfinx")
    )
    assert np.linalg.norm(ours.pressure - theirs.pressure) < 1e-6 * np.linalg.norm(theirs.pressure)
    assert np.linalg.norm(ours.velocity - theirs.velocity) < 1e-6 * np.linalg.norm(theirs.velocity)


def test_the_command_runs_in_worker_processes(tmp_path):
    assert (
        main(f"simulate --preset small -n 2 --solver dolfinx --jobs 2 -o {tmp_path}".split()) == 0
    )
    for sample in cg.read_samples(tmp_path):
        expected = cg.solve_stokes(sample.medium).pressure
        assert sample.pressure == pytest.approx(expected, abs=1e-6 * abs(expected).max())


def test_a_build_without_the_wheels_loader_is_accepted(monkeypatch):
    monkeypatch.delitem(sys.modules, "dolfinx_solver", raising=False)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert load_dolfinx().__name__ == "dolfinx"
    assert "dolfinx_solver" not in sys.modules
