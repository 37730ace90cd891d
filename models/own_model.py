"""A model of one's own: a new feature, and a Laplace prior on the weights in place of ARD."""

import sys

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import pyro_cg as cg


def largest_radius(cell) -> float:
    """A feature is any function from a cell (bounds, disks, solid, medium) to a number."""
    return cell.disks[:, 2].max(initial=0.0)


def laplace_prior(shape: tuple[int, ...]) -> torch.Tensor:
    """It must sample the site "weights", of shape (sets, features)."""
    zero = torch.zeros(shape, dtype=torch.float64)
    with pyro.plate("weight_sets", shape[0], dim=-1):
        return pyro.sample("weights", dist.Laplace(zero, 0.1).to_event(1))


num_steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300
features = ["constant", "contrast", "walls", "throat_permeability", largest_radius]
model = cg.build_model(cg.bundled_data(), first=16, features=features, weight_prior=laplace_prior)

# This prior is not conjugate, so an autoguide takes the place of cg.Guide.
pyro.set_rng_seed(0)
start = init_to_value(values=cg.starting_values(model))
guide = AutoNormal(model, init_loc_fn=start, init_scale=0.02)
svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.005}), Trace_ELBO())
for _ in range(num_steps):
    svi.step()

surrogate = cg.to_surrogate(model, guide)
print(surrogate.kept_features)
print(f"held-out R² {cg.evaluate(surrogate, cg.bundled_data('test'))['r2']:.3f}")
