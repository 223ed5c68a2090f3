method:
  name: safe
  network:
    name: vit
    channels: 1
    scaling:
      floor_db: 20.0
      ceiling_db: 40.0
    window: 64
    neck: []
    whitening: 0.02
    whitening_of: features
    mirror: none
    layout: 0.0
    layout_whitening: 0.05
    size: vit_tiny_patch16_224
    width: 8
    depth: 1
    heads: 2
    mlp_ratio: 2.0
    patch: 8
    stem:
    - 4
    - 8
    image: 16
    pooling: token
    drop_path: 0.2
  views:
    global_size: 16
    global_count: 1
    local_size: 8
    local_count: 2
    subaperture_size: 8
    subaperture_count: 1
    token_drop: 0.3
    shift_probability: 0.8
    shift:
    - -0.1
    - 0.1
    teacher_filter: boxcar
    teacher_filter_size: 3
    rotation_deg: 9.0
    flip: cols
    zoom: 1.0
    contrast: 1.0
    teacher_channel: same
    saturation_db: null
  head:
  - 16
  - 8
  prototype_width: 8
  prototypes: 8
  teacher_temperature: 0.04
  student_temperature: 0.1
  lambda_entropy: 1.0
  momentum:
  - 0.95
  - 0.99
  sinkhorn: 2
  neighbours:
    links: 2
    hops: 3
    walks: 2
    thumbnail: 4
    memory: 64
  lambda_contrast: 1.0
  contrast_temperature: 0.15
data:
  patch: 24
  crop: auto
  range_axis: null
  fill_nodata: true
  weights: null
  balance: 0.0
  labelled_share: null
  shuffle_shards: null
  patches_per_tile: 2
  max_bad_shards: 0
train:
  steps: 4
  epochs: null
  batch: 8
  accumulate: 1
  seed: 0
  init: null
  log_every: 1
  checkpoint_every: 2
  checkpoint_every_s: 300.0
  keep_checkpoints: 2
optimiser:
  learning_rate: 0.003
  reference_batch: null
  scaling: linear
  final_learning_rate: 1.0e-06
  warmup: 0.05
  schedule: cosine
  drops: []
  weight_decay: 0.05
  final_weight_decay: null
  clip: 3.0
cluster:
  workers: 0
  min_workers: null
  gpus: null
  gpu_recipe: false
  cpus_per_worker: 1
  readers: 1
  precision: auto
  compile: false
  activation_checkpointing: false
  fsdp: false
  max_failures: 10
  stall_s: 300.0
  timeout_s: 1800.0
  placement_timeout_s: 21600.0
probe: null
