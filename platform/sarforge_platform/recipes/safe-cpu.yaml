# SAFE for a CPU: a small ViT on a convolutional stem.
method:
  name: safe
  network: {name: vit, stem: [16, 32, 64, 128], width: 128, depth: 1, heads: 4, mlp_ratio: 2, image: null, pooling: mean, drop_path: 0}
  views:
    global_size: 64
    local_count: 0
    subaperture_count: 0
    token_drop: 0.15
    shift: [-0.1, 0.1]
    teacher_filter: boxcar
    teacher_filter_size: 3
    rotation_deg: 20
    flip: cols
  head: [256, 128]
  prototype_width: 64
  prototypes: 128
  momentum: [0.95, 0.99]
  sinkhorn: 3
  neighbours: {memory: 3072}
  lambda_contrast: 5
  contrast_temperature: 0.1
data:
  patch: 72
train:
  steps: 1000
  batch: 64
optimiser:
  learning_rate: 3e-3
  weight_decay: 0.05
