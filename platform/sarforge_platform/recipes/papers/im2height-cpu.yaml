# The height baseline of merlin-multitask-cpu, with as many labels a step.
method:
  name: im2height
  network: {widths: [8, 16, 24, 32]}
data:
  patch: 48
  labelled_share: 1
train:
  steps: 3000
  batch: 4
  log_every: 50
  checkpoint_every: 2000
optimiser:
  learning_rate: 5e-3
  clip: 1
