# MERLIN with the published U-Net and loss, for GPUs. Ingest with --tile 256 or more.
method:
  name: merlin
data:
  patch: 256
train:
  epochs: 30
  batch: 12
optimiser:
  learning_rate: 1e-3
  schedule: steps
  drops: [0.2, 0.7]
  warmup: 0.01
  clip: 1
cluster:
  gpu_recipe: true
