"""A guide survives whatever a torch or Pyro user does to save, load or copy it."""

import copy

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import pyro_cg as cg

pytestmark = pytest.mark.usefixtures("own_store")


@pytest.fixture(scope="module")
def model(tiny):
    return cg.build_model(tiny, cells=2)


def steps(model, guide, count=3, rate=0.01):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": rate}), Trace_ELBO())
    for _ in range(count):
        svi.step()
        guide.update_conjugate()
    return guide


def assert_same(first, second):
    for one, other in zip(first.state, second.state, strict=True):
        np.testing.assert_array_equal(one, other)


def test_a_state_dict_restores_everything(model):
    trained, fresh = steps(model, cg.Guide(model).fit()), cg.Guide(model)
    fresh.load_state_dict(trained.state_dict())
    assert_same(fresh, trained)
    trained.load_state_dict(cg.Guide(model).state_dict())
    assert_same(trained, cg.Guide(model))


def test_a_copy_trains_apart_from_its_original(model):
    guide = steps(model, cg.Guide(model, name="a"))
    before, twin = guide.state.latent_mean, steps(model, copy.deepcopy(guide))
    assert (guide.state.latent_mean == before).all() and (twin.state.latent_mean != before).all()


@pytest.mark.parametrize("made_first", [False, True])
def test_a_saved_store_restores_a_named_guide(model, tmp_path, made_first):
    trained = steps(model, cg.Guide(model, name="mine").fit())
    pyro.get_param_store().save(tmp_path / "store")
    expected = copy.deepcopy(trained)
    pyro.clear_param_store()
    fresh = cg.Guide(model, name="mine") if made_first else None
    pyro.get_param_store().set_state(torch.load(tmp_path / "store", weights_only=False))
    assert_same(fresh or cg.Guide(model, name="mine"), expected)


def test_a_saved_store_with_no_name_is_warned_of(model, tmp_path):
    steps(model, cg.Guide(model))
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(tmp_path / "store", weights_only=False))
    with pytest.warns(cg.InputWarning, match="name="):
        cg.Guide(model)()


@pytest.mark.parametrize("name", ["darcy", "network"])
def test_torch_saves_a_guide_that_has_run(tiny, tmp_path, name):
    model = cg.build_model(tiny, name, cells=2)
    guide = steps(model, cg.Guide(model))
    torch.save(guide, tmp_path / "guide.pt")
    loaded = torch.load(tmp_path / "guide.pt", weights_only=False)
    assert_same(loaded, guide)
    assert (steps(loaded.model, loaded).state.latent_mean != guide.state.latent_mean).all()


@pytest.mark.parametrize("rate", [30.0, 1e6])
def test_a_huge_learning_rate_is_named_as_divergence(model, rate):
    with pytest.raises(cg.SolverError, match="diverged"):
        steps(model, cg.Guide(model), 50, rate)
