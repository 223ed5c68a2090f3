# The supervised baseline for segmentation: MERLIN's U-Net on log amplitude, labels only.
method:
  name: merlin-multitask
  network: {input: amplitude, segmentation_head: []}
  lambda_segmentation: 1
  lambda_height: 0
  lambda_despeckle: 0
data:
  patch: 512
  labelled_share: 1
train:
  epochs: 100
  batch: 12
optimiser:
  learning_rate: 1e-2
  schedule: steps
  drops: [0.2, 0.8]
  warmup: 0
  clip: 1
cluster:
  gpu_recipe: true
