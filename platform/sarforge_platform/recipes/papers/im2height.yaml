# The supervised baseline for height, with the settings of the MERLIN-multitask paper.
method:
  name: im2height
data:
  patch: 256
  labelled_share: 1
train:
  epochs: 100
  batch: 1
optimiser:
  learning_rate: 1e-2
  schedule: steps
  drops: [0.3, 0.5]
  warmup: 0
  clip: 1
cluster:
  gpu_recipe: true
