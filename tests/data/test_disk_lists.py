import numpy as np
import pytest
from scipy.io import savemat

import pyro_cg as cg

DISKS = np.array([(0.25, 0.3, 0.05), (0.7, 0.25, 0.125), (0.5, 0.75, 0.0625), (0.9, 0.9, 0.02)])


def read_text(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "pack.dat"
    path.write_bytes(text.encode(encoding))
    return cg.read_medium(path, **options)


@pytest.mark.parametrize("seed", range(150))
def test_any_dialect_gives_the_same_disks(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, named, indexed = (
        pick(",", ";", "\t", " ", "   ", ", "),
        pick(True, False),
        pick(True, False),
    )
    size, factor = pick(("r", 1), ("Radius", 1), ("DIAMETER", 2), ("d", 2)) if named else ("r", 1)
    order = rng.permutation(3) if named else np.arange(3)
    names = np.array(
        [*pick(("x", "y"), ("X", "Y"), ("center_x", "center_y"), ("x [mm]", "y [mm]")), size]
    )
    mark, style = pick(".", "," if "," not in separator else "."), pick("{}", "{:.6e}", "{:+.5f}")
    lines = [pick("", "Größe der Körner", "# made on 3 May 2024, run 7", "4")]
    lines += [pick("", "# ") + separator.join(["id"] * indexed + list(names[order]))] * named
    for k, row in enumerate(DISKS * [1, 1, factor]):
        lines.append(
            separator.join(
                [str(k)] * indexed + [style.format(v).replace(".", mark) for v in row[order]]
            )
        )
        lines += pick([], [], [""], ["# note"], [separator * 2])
    text = pick("\n", "\r\n", "\r").join(lines)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    assert read_text(tmp_path, text, encoding).disks == pytest.approx(DISKS)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", lambda p: np.save(p, DISKS)),
        ("a.npy", lambda p: np.save(p, np.rec.fromarrays(DISKS.T[::-1], names="R,Y,X"))),
        ("a.npz", lambda p: np.savez(p, DISKS)),
        ("a.npz", lambda p: np.savez(p, centers=DISKS[:, :2], diameters=2 * DISKS[:, 2])),
        ("a.mat", lambda p: savemat(p, {"diskCenters": DISKS[:, :2], "diskRadii": DISKS[:, 2]})),
        ("a.mat", lambda p: savemat(p, {"pack": DISKS, "note": "text"})),
    ],
)
def test_binary_formats(tmp_path, name, write):
    write(tmp_path / name)
    assert np.array_equal(cg.read_medium(tmp_path / name).disks, DISKS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,r\n0.2,0.2,0.1\n\n0.7,0.7,0.1\n0.3,0.2,0.1", "rows 2 and 5 overlap"),
        ("0.2,0.2,0.1\n0.5,0.5,-0.1", "row 2 has a radius that is not positive"),
        ("0.2,0.2,0.1\n0.5,nan,0.1", "line 2: 'nan'"),
        ("0.2,,0.1\n0.5,0.5,0.1", "line 1"),
        ("0.2,0.2,0.1\n0.5,0.5", "line 2 has 2 columns"),
        ("200,200,10", "--box"),
        ("x,y,size\n0.2,0.2,0.1", "radius or diameter"),
        ("a,b,c\n0.2,0.2,0.1", "cannot tell the columns"),
        ("0.2 0.2 0.5 0.1", "cannot tell the columns"),
        ("x,y,r\n0,2,0,2,0,1", "decimal commas"),
        ("0,2;0.2;0,1", "mix decimal commas and points"),
        ("x (mm),y (mm),r (um)\n0.2,0.2,0.1", "mixes the units"),
        ("x y z r\n0.2 0.2 0.1 0.1\n0.5 0.5 0.3 0.1", "spheres"),
        ("x,y,r\n0.2,0.2,\n0.5,0.5,", "too few numbers"),
        ("", "empty"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, text, cause):
    with pytest.raises(cg.InputError, match=f"pack.dat: .*{cause}"):
        read_text(tmp_path, text)


def test_overlap_from_rounding_is_accepted(tmp_path):
    assert len(read_text(tmp_path, "0.3 0.5 0.1\n0.4999 0.5 0.1")) == 2


def test_a_box_maps_units_and_reports_the_cut_disks(tmp_path):
    text = "15 25 1\n10 22 1\n40 40 1\n17 28.999 1"
    with pytest.warns(
        cg.InputWarning, match="kept 1 of 4 disks; the walls cut 1, .* 1 that all but"
    ):
        pack = read_text(tmp_path, text, box=(10, 20, 20, 30))
    assert pack.disks == pytest.approx(np.array([[0.5, 0.5, 0.1]]))
    with pytest.raises(cg.InputError, match="square"):
        read_text(tmp_path, text, box="0,0,1,2")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".png"])
def test_damaged_files_never_crash_the_reader(tmp_path, suffix):
    from PIL import Image

    path, rng, refused = tmp_path / f"a{suffix}", np.random.default_rng(0), 0
    writers = {".csv": np.savetxt, ".npy": np.save, ".npz": np.savez_compressed}
    writers.get(suffix, lambda p, _: Image.new("L", (8, 8)).save(p))(path, DISKS)
    whole = np.fromfile(path, np.uint8)
    for _ in range(150):
        damaged = whole[: rng.choice([len(whole), rng.integers(1, len(whole))])].copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.integers(256, size=2)
        damaged.tofile(path)
        try:
            cg.read_medium(path, solid=255)
        except cg.InputError:
            refused += 1
    assert refused > 75


def test_pickles_and_huge_arrays_are_refused_unread(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(cg.InputError, match="pickled"):
        cg.read_medium(tmp_path / "a.npy")
    with open(tmp_path / "b.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
        )
    with pytest.raises(cg.InputError, match="above the limit"):
        cg.read_medium(tmp_path / "b.npy")
