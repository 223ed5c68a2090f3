# Despeckling for amplitude-only and multilook images, from shards that have a despeckled layer.
method:
  name: despeckle-amplitude
  network: {input: amplitude, width: 32, levels: 3, residual: false, blend: true}
data:
  patch: 64
  balance: 0.5
train:
  steps: 9000
  batch: 16
  log_every: 50
optimiser:
  learning_rate: 2e-3
  warmup: 0.03
  clip: 0.5
