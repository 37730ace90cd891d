import numpy as np
import pytest
import tifffile
from PIL import Image

import pyro_cg as cg

TOP = np.zeros((12, 12), bool)
TOP[1:4, 2:7] = True  # near the top of the picture


def palette(path):
    image = Image.fromarray(TOP.astype(np.uint8))
    image.putpalette([255, 255, 255, 200, 30, 30])
    image.save(path)


@pytest.mark.parametrize(
    ("name", "write", "solid"),
    [
        ("a.png", lambda p: Image.fromarray(TOP).save(p), 1),
        ("a.png", lambda p: Image.fromarray(TOP).save(p), 255),
        ("a.png", lambda p: Image.fromarray(255 * (~TOP).astype(np.uint8)).save(p), "0"),
        ("a.png", lambda p: Image.fromarray(65535 * TOP.astype(np.uint16)).save(p), "white"),
        (
            "a.png",
            lambda p: Image.fromarray(np.uint8(TOP[..., None] * [9, 80, 0])).save(p),
            "9,80,0",
        ),
        ("a.png", lambda p: Image.fromarray(255 * np.uint8(TOP)).convert("RGBA").save(p), 255),
        ("a.png", palette, 1),
        ("a.png", palette, "#c81e1e"),
        ("a.tif", palette, "black"),
        ("a.tif", lambda p: tifffile.imwrite(p, 1.0 * TOP), 1),
        ("a.tif", lambda p: Image.fromarray(np.uint8(TOP)).save(p, compression="tiff_lzw"), 1),
        ("a.npy", lambda p: np.save(p, ~TOP), "False"),
        ("a.npy", lambda p: np.save(p, TOP.astype(int)), 1),
    ],
)
def test_every_encoding_gives_the_same_medium_with_the_top_row_last(tmp_path, name, write, solid):
    write(tmp_path / name)
    assert np.array_equal(cg.read_medium(tmp_path / name, solid=solid).solid, TOP[::-1])


@pytest.mark.parametrize(
    ("pixels", "solid", "remedy"),
    [
        (TOP, None, "--solid"),
        (TOP, 7, "--solid one of 0 and 1"),
        (TOP, 0, "percolate"),
        (np.arange(144).reshape(12, 12), 1, "threshold"),
        (TOP[:9], 1, "crop it to a square"),
        (np.stack([TOP] * 12), 1, "one slice"),
    ],
)
@pytest.mark.parametrize("suffix", [".npy", ".tif"])
def test_a_refusal_gives_the_remedy(tmp_path, pixels, solid, remedy, suffix):
    path = tmp_path / f"a{suffix}"
    (np.save if suffix == ".npy" else tifffile.imwrite)(path, pixels.astype(np.uint8))
    with pytest.raises(cg.InputError, match=remedy):
        cg.read_medium(path, solid=solid)


def test_an_oversized_picture_is_refused(tmp_path):
    Image.new("1", (9000, 9000)).save(tmp_path / "a.png")
    with pytest.raises(cg.InputError, match="above the limit of 8,192"):
        cg.read_medium(tmp_path / "a.png", solid=1)


@pytest.mark.filterwarnings("ignore:.*isolated pores")
@pytest.mark.parametrize("name", ["sandpack", "spherepack"])
@pytest.mark.slow
def test_real_scans_solve(external, name):
    image = cg.read_medium(external(f"public/segmented_{name}.tif"), solid=1)
    pressure = cg.solve_stokes(image).pressure
    assert pressure[0, :, 0].mean() > pressure[0, :, 64].mean() > pressure[0, :, -1].mean()


def test_a_scan_with_no_path_is_refused(external):
    with pytest.raises(cg.InputError, match="left to right or from bottom to top"):
        cg.read_medium(external("public/segmented_gambier.tif"), solid=1)
