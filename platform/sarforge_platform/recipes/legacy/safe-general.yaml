# safe-general-cpu for GPUs. It differs only in size and length.
extends: safe-general-cpu
method:
  network:
    stem: [48, 96, 192, 384]
    stem_depth: [2, 2]
    width: 384
    depth: 6
    heads: 6
    decoder: 128
    neck: [1024, 256]
  prototype_width: 256
  prototypes: 512
train:
  steps: 100000
  batch: 512
optimiser:
  learning_rate: 1.5e-3  # half the rate for three times the width
cluster:
  gpu_recipe: true
