# MERLIN for a CPU: a narrow U-Net on small patches, each split at a random phase.
method:
  name: merlin
  network: {width: 24, levels: 3, residual: false}
  swap: false
  random_phase: true
  gain_jitter_db: 6
data:
  patch: 64
  balance: 0.5
train:
  steps: 11000
  batch: 4
  log_every: 50
  checkpoint_every: 2000
optimiser:
  learning_rate: 2e-3
  warmup: 0.03
  clip: 0.5
