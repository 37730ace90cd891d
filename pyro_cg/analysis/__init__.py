"""Metrics, guide comparison, ArviZ export, refinement, uncertainty propagation, plots, report."""
