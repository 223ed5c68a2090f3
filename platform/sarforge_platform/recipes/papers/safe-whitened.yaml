# safe, with what makes it learn at CPU size. It has not run on a GPU, and its settings are untuned.
extends: safe
method:
  network:
    scaling: {floor_db: 1, ceiling_db: 12}
    whitening: 0.01
    mirror: azimuth
  momentum: [0.996, 1.0]
  sinkhorn: 3
data:
  max_repeats: 1000
  tile_coverage: 2
optimiser:
  muon_rate: 2
