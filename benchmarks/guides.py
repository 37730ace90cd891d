"""How much sooner the custom guide reaches its ELBO than AutoNormal with Adam.

Both start from the same point. AutoNormal gets 30 times the custom guide's time at each learning
rate. The custom guide is the mean field, the nearer to AutoNormal's family.
"""

from timing import seconds  # isort: skip

import time

import pyro
import torch
from pyro.infer.autoguide import AutoNormal, init_to_value

import pyro_cg as cg
from pyro_cg.analysis.compare import log_weights
from pyro_cg.infer.adam import adam_steps

model = cg.build_model(cg.bundled_data(), first=16)
cg.Guide(model).fit()  # loads the compiled kernels
guide = cg.Guide(model, structured=False)
state = guide.state
start = {
    site: getattr(state, site).mean
    for site in ("weight_precision", "latent_precision", "noise_precision")
}
start |= {"weights": state.weight_mean, "log_permeability": state.latent_mean}
cost = seconds(guide.fit)
print(f"custom guide: ELBO {guide.elbo():.1f} after {cost:.2f} s")

for rate in (0.003, 0.01, 0.03, 0.1):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    auto = AutoNormal(
        model,
        init_loc_fn=init_to_value(values={k: torch.tensor(v) for k, v in start.items()}),
        init_scale=0.01,
    )
    began, steps = time.process_time(), 0
    for _ in adam_steps(model, auto, 10**6, rate, decay=1):
        steps += 1
        if time.process_time() - began > 30 * cost:
            break
    reached = log_weights(model, auto, 40).mean()
    print(f"AutoNormal, rate {rate:5}: ELBO {reached:.1f} after 30 times as long, {steps} steps")
