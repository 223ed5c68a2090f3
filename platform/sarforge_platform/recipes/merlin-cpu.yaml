# MERLIN for a CPU: a small network at half resolution, on patches split at a random phase.
method:
  name: merlin
  network: {name: despeckler, width: 32, levels: 3, residual: false}
  swap: false
  random_phase: true
  reorient: true
  gain_jitter_db: 6
data:
  patch: 64
  balance: 0.5
train:
  steps: 8000
  batch: 16
  log_every: 50
  checkpoint_every: 2000
optimiser:
  learning_rate: 2e-3
  warmup: 0.03
  clip: 0.5
