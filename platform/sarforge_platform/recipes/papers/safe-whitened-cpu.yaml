# safe-small, for longer, with Muon, and with an embedding whose weak directions count too.
# The loss is the same.
extends: safe-small
method:
  network:
    whitening: 0.01
    mirror: azimuth
optimiser:
  muon_rate: 2
train:
  steps: 13000
