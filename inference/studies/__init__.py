"""The parts of inference/experiments.py. Each experiment takes a `Bench` and returns a table."""
