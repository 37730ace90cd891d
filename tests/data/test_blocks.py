"""Large scans, block by block. The limit of one block is lowered, so that small ones serve."""

import numpy as np
import pytest
import tifffile
import zarr

import pyro_cg as cg
from pyro_cg.analysis.permeability import anchoring, by_network
from pyro_cg.data import blocks

pytestmark = pytest.mark.filterwarnings("ignore::pyro_cg.ResolutionWarning")


@pytest.fixture(scope="module")
def solid():
    return cg.RandomSpheres(size=128, porosity=0.25, length=6).packing(1).scan(128).solid[:96, :112]


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setitem(by_network.WHOLE, 3, 40**3)
    monkeypatch.setitem(anchoring._VOXELS, 3, 56**3)
    monkeypatch.setattr(blocks, "cache_folder", lambda name: tmp_path / "cache")
    (tmp_path / "cache").mkdir()
    return tmp_path / "cache"


def k(medium, **options):
    return cg.permeability(medium, **{"jobs": 1, "block": 64} | options)["permeability"].values


def test_blocks_agree_with_the_whole_and_with_stokes(solid):
    """So small a volume has more seam than inside, and few throats over which errors average."""
    whole = cg.permeability(solid, block=128, jobs=1)
    assert k(solid) == pytest.approx(whole["permeability"].values, rel=0.01)
    truth = cg.permeability(solid, method="stokes", direction="x", jobs=1)["permeability"].item()
    assert whole["low"][0] < truth < whole["high"][0] < 1.15 * truth


@pytest.mark.slow
def test_k_of_berea_depends_on_the_block_by_under_half_a_per_cent(external):
    options = {"solid": 255, "crop": "0:400,0:400,0:200"}
    path = external("public/berea.zip")
    assert k(path, block=100, **options) == pytest.approx(k(path, block=200, **options), rel=0.005)


@pytest.mark.slow
def test_every_stored_form_gives_the_same(solid, tmp_path):
    values, expected = solid.astype(np.uint8) * 200, k(solid)
    values.tofile(tmp_path / "a.raw")
    np.save(tmp_path / "a.npy", values)
    tifffile.imwrite(tmp_path / "a.tif", values, compression="zlib")
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(40, 40, 40))
    for name in ("a.raw", "a.npy", "a.tif", "a.zarr"):
        shape = {"shape": "128,112,96"} if name == "a.raw" else {}
        assert (k(tmp_path / name, solid=200, **shape) == expected).all()


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_very_same(solid):
    distributed = pytest.importorskip("distributed")
    expected = k(solid)
    assert (k(solid, jobs=2) == expected).all()
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        assert (k(solid, jobs=None, scheduler=cluster.scheduler_address) == expected).all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_run_loses_no_block(solid, monkeypatch, cache, failure):
    expected, measure, calls = k(solid), blocks.measure, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) == 6:
            raise failure
        return measure(*arguments)

    monkeypatch.setattr(blocks, "measure", failing)
    with pytest.raises((KeyboardInterrupt, cg.SolverError)):
        k(solid)
    assert len(kept := sorted(cache.iterdir())) == 5
    kept[0].write_bytes(b"damaged")
    assert (k(solid) == expected).all()
    assert len(calls) == 6 + 4 and not list(cache.iterdir())


def test_fields_written_in_blocks_have_no_seams(solid):
    one, many = (
        cg.permeability(solid, block=b, fields=True, direction="y", jobs=1) for b in (128, 48)
    )
    assert (one["pressure"].isnull() == many["pressure"].isnull()).all()
    assert float(abs(one["pressure"] - many["pressure"]).quantile(0.99)) < 0.02
