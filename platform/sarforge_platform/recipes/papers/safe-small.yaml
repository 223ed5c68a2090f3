# SAFE with the paper's views and its loss alone, on a plain ViT that a CPU can train.
extends: safe
method:
  network:
    width: 64
    depth: 3
    heads: 2
    mlp_ratio: 2
    drop_path: 0
    scaling: {floor_db: 1, ceiling_db: 12}  # or a token says little but the image's level
  head: [256, 256, 64]
  prototype_width: 64
  prototypes: 128
  momentum: [0.97, 0.995]
  sinkhorn: 3  # without it, so fast a teacher gives every sample the same prototype
data:
  patch: 68
  patches_per_tile: 1
train:
  steps: 6000
  batch: 64
optimiser:
  learning_rate: 2e-3
  reference_batch: null
  warmup: 0.05
  final_weight_decay: null
cluster:
  gpu_recipe: false
