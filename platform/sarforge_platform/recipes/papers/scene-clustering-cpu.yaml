# LANet with scene clustering for a CPU: half of ResNet-18's stages, at a quarter of its width.
method:
  name: scene-clustering
  network: {width: 16, stages: 2, attention_patch: 32}
  head_width: 64
  class_balance: 0.5
  lambda_instance: 0.3
  lambda_cluster: 0.3
  instance_temperature: 0.2
  neighbour_share: 0.2
data:
  patch: 64
  crop: random
  labelled_share: 0.5
train:
  steps: 1000
  batch: 16
  log_every: 50
  checkpoint_every: 1000
optimiser:
  learning_rate: 5e-3
  weight_decay: 0.05
