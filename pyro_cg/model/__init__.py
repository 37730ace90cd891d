"""The Pyro generative model: priors, encoder, coarse model, decoder."""
