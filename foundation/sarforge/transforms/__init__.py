"""Random crops and views of whole batches, made on the training device."""
