"""Guides, conjugate updates, the ELBO and the training loop."""
