"""Sending a run's settings, curves and probe scores to MLflow or Weights & Biases."""
