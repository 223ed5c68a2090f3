"""Running the training loop on Ray Train."""
