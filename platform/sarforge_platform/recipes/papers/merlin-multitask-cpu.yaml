# MERLIN-multitask for a CPU. Half of each batch is labelled, however scarce the labels are.
method:
  name: merlin-multitask
  network:
    width: 8
    levels: 4
    residual: false
    segmentation_head: [16, 8]
    height_head: [16, 16, 16]
    head_stride: 2
  swap: false
  gain_jitter_db: 3
  class_balance: 0.5
  lambda_segmentation: 0.9
  lambda_height: 0.01
  lambda_despeckle: 20
data:
  patch: 48
  labelled_share: 0.5
train:
  steps: 2000
  batch: 8
  log_every: 50
  checkpoint_every: 2000
optimiser:
  learning_rate: 5e-3
  clip: 1
