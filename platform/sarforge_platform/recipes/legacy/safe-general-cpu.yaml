# SAFE for chips and scenes of many sensors together: maps to stride 4, and an embedding.
method:
  name: safe
  network:
    name: pyramid-vit
    stem: [16, 32, 64, 128]
    stem_depth: [0, 1]
    width: 128
    depth: 1
    heads: 4
    decoder: 64
    neck: [256, 128]
  views:
    local_count: 0
    subaperture_count: 0
    token_drop: 0.1
    shift_probability: 1
    shift: [-0.025, 0.025]  # 1.5 dB: brightness is information
    teacher_channel: other
    teacher_filter: none
    saturation_db: [18, 38]
    flip: azimuth
  dense: {lambda_statistics: 40, lambda_cells: 2.5}
  head: []
  prototype_width: 128
  prototypes: 128
  momentum: [0.95, 0.99]
  sinkhorn: 3
  lambda_contrast: 5
  contrast_temperature: 0.1
data:
  patch: 64
  crop: random
  balance: 0.75
  multichannel_share: 0.7
train:
  steps: 3600
  batch: 48
optimiser:
  learning_rate: 3e-3
  weight_decay: 0.05
