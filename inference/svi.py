"""The paper's algorithm as a plain Pyro loop: Adam on the latents, closed forms for the rest.

Usage: python inference/svi.py [STEPS]. `cg.fit` reaches the same optimum much sooner.
"""

import sys

import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

import pyro_cg as cg

num_steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600
pyro.set_rng_seed(0)

# An ordinary Pyro model, with its data inside: call it with no arguments.
model = cg.build_model(cg.bundled_data("train"), "darcy", first=16, flow=(1, 1, 0))

# Its parameters are the mean and the scale of each sample's log permeabilities. The weights and
# the precisions have conjugate factors, which live in buffers and which Adam never sees.
guide = cg.Guide(model, structured=False)

optimiser = ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / num_steps)})
svi = SVI(model, guide, optimiser, Trace_ELBO())

for step in range(num_steps):
    if step % 5 == 0:
        guide.update_conjugate()
    loss = svi.step()
    if step % 100 == 0:
        print(f"step {step:4}  one draw's ELBO {-loss:10.1f}  full ELBO {guide.elbo():10.1f}")

# A surrogate predicts for new media, and can be saved.
surrogate = cg.to_surrogate(model, guide)
print("kept:", ", ".join(surrogate.kept_features))

scores = cg.evaluate(surrogate, cg.bundled_data("test"))
print(f"90 % intervals cover {scores['coverage_90']:.0%}")
print(f"held-out R² {scores['r2']:.3f}")
