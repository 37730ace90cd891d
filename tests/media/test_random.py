import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pyro_cg as cg
from pyro_cg.media.disks import wall_gaps
from pyro_cg.media.random import gaussian_field


@pytest.mark.parametrize("name", ["case1", "case2", "tiled", "small"])
def test_disks_keep_clear_of_each_other_and_of_the_walls(name):
    disks = cg.preset(name).sample(seed=4, index=1).disks
    first, second = np.triu_indices(len(disks), 1)
    assert (pdist(disks[:, :2]) > disks[first, 2] + disks[second, 2]).all()
    assert wall_gaps(disks).min() >= 0.003


def test_a_pack_depends_on_its_seed_and_index():
    draw = cg.preset("small").sample
    assert np.array_equal(draw(1, 2).disks, draw(1, 2).disks)
    assert len({draw(*key).disks.tobytes() for key in [(1, 2), (2, 1), (1, 3)]}) == 3


def test_case2_has_the_published_size():
    packs = [cg.preset("case2").sample(0, k) for k in range(60)]
    assert np.mean([len(pack) for pack in packs]) == pytest.approx(2500, rel=0.08)
    assert np.mean([1 - pack.porosity for pack in packs]) == pytest.approx(0.21, abs=0.02)


def test_the_field_has_the_stated_kernel():
    rng = np.random.default_rng(0)
    fields = np.array([gaussian_field(rng, 0.05, 80) for _ in range(100)])
    assert fields.var() == pytest.approx(1, abs=0.05)
    assert (fields[:, 4:] * fields[:, :-4]).mean() == pytest.approx(np.exp(-0.5), abs=0.05)


def test_white_radii_are_uncorrelated_in_space():
    def correlation(white):
        disks = cg.preset("case2", white_radius_field=white, log_radius=-7).sample().disks
        distance = np.hypot(*(disks[:, None, :2] - disks[:, :2]).T) + np.eye(len(disks))
        return np.corrcoef(np.log(disks[:, 2]), np.log(disks[distance.argmin(0), 2]))[0, 1]

    assert abs(correlation(True)) < 0.1 < 0.4 < correlation(False)


def test_tiles_vary_only_in_the_lower_left():
    packs = [cg.preset("tiled").sample(0, k).disks for k in range(10)]
    counts = np.array([np.histogram2d(*d[:, :2].T, 8, [(0, 1)] * 2)[0] / len(d) for d in packs])
    assert counts[:, :4, :4].std() > 3 * counts[:, 4:, 4:].std()
    assert min(np.hypot(*d[:, :2].T).min() for d in packs) >= 0.03


def test_a_jam_is_reported():
    with pytest.warns(cg.InputWarning, match="jammed"):
        pack = cg.preset("small", log_radius=-2, log_radius_std=0, radius_field_std=0).sample()
    assert 3 < len(pack) < 15


def test_a_misspelt_parameter_names_the_nearest():
    with pytest.raises(cg.InputError, match="did you mean 'margin'"):
        cg.preset("case2", margins=0)
