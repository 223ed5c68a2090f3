# MERLIN-multitask as published, for GPUs. Ingest with --tile 512 or more.
method:
  name: merlin-multitask
data:
  patch: 512
train:
  epochs: 100
  batch: 1
optimiser:
  learning_rate: 1e-2
  schedule: steps
  drops: [0.1, 0.5]
  warmup: 0
  clip: 1
cluster:
  gpu_recipe: true
