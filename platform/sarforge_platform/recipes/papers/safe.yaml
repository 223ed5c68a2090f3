# SAFE for GPUs, as published but for the level shift. method.network.size takes any plain timm ViT.
method:
  name: safe
  network: {name: vit, size: vit_tiny_patch16_224, patch: 8, channels: 1, drop_path: 0.1}
  views:
    global_size: 64
    global_count: 1
    local_size: 32
    local_count: 3
    subaperture_size: 32
    subaperture_count: 1
    token_drop: 0.3
    shift_probability: 0.8
    shift: [-0.1, 0.1]  # the published [0.2, 0.5] is +12 to +30 dB on this scale
  head: [2048, 2048, 256]
  prototype_width: 192
  prototypes: 512
  teacher_temperature: 0.04
  student_temperature: 0.1
  lambda_entropy: 1.0
  momentum: [0.9995, 1.0]
data:
  patch: 100
  patches_per_tile: 5
train:
  epochs: 600
  batch: 128
optimiser:
  learning_rate: 5e-4
  reference_batch: 256
  scaling: sqrt
  final_learning_rate: 1e-6
  warmup: 0.003333  # 2 epochs of 600
  weight_decay: 0.04
  final_weight_decay: 0.4
cluster:
  gpu_recipe: true
