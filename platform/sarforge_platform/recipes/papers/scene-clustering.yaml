# LANet with scene clustering as published, for GPUs. Ingest with --tile 256 or more.
# The paper gives no optimiser or length, so those are ours.
method:
  name: scene-clustering
data:
  patch: 256
  crop: random
  labelled_share: 0.5
train:
  epochs: 50
  batch: 32
optimiser:
  learning_rate: 1e-3
  weight_decay: 0.01
cluster:
  gpu_recipe: true
