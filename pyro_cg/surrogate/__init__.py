"""The fitted thing: fit, predict, sample, save, load."""
