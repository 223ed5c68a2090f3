# SAFE for a CPU: a small ViT on a convolutional stem. Made for archives of centred chips.
method:
  name: safe
  network:
    name: vit
    stem: [16, 32, 64, 128]
    width: 128
    depth: 1
    heads: 4
    mlp_ratio: 2
    image: null
    pooling: mean
    neck: [256, 128]
    drop_path: 0
  views:
    local_count: 0
    subaperture_count: 0
    token_drop: 0.1
    shift: [-0.1, 0.1]
    teacher_filter: boxcar
    teacher_filter_size: 3
    flip: azimuth
  head: []
  prototype_width: 64
  prototypes: 128
  momentum: [0.95, 0.99]
  sinkhorn: 3
  neighbours: {hops: 256, walks: 4, memory: 3072}
  lambda_contrast: 5
  contrast_temperature: 0.15
data:
  patch: 68
train:
  steps: 3000
  batch: 64
optimiser:
  learning_rate: 3e-3
  weight_decay: 0.05
