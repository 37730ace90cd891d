import numpy as np
import pytest

import pyro_cg as cg


@pytest.fixture(scope="session")
def volume():
    """(z, y, x) with no symmetry, so that a flip or a swap shows."""
    return cg.RandomField(size=16, porosity=0.6, length=3).sample(2).solid[:6, :10, :14].copy()


@pytest.fixture(scope="session")
def scan():
    def read(path, **options):
        return cg.read_medium(path, setup="permeameter", **options)

    return read


@pytest.fixture(scope="session")
def three():
    return np.array([(0.25, 0.3, 0.1), (0.7, 0.6, 0.15), (0.3, 0.8, 0.08)])
