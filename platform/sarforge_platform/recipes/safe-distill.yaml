# safe-distill-cpu for GPUs: larger and longer, with the teacher in every step. Its settings are untuned.
extends: safe-distill-cpu
method:
  teacher:
    online: true
  network:
    stem: [48, 128, 256, 384]
    stem_depth: [2, 3]
    depth: 6
    heads: 6
    decoder: [256, 64]
    neck: [1024, 256]
data:
  max_repeats: 500
  tile_coverage: 2
train:
  steps: 100000
  batch: 512
optimiser:
  learning_rate: 5e-4
  reference_batch: 512
  scaling: sqrt
cluster:
  gpu_recipe: true
