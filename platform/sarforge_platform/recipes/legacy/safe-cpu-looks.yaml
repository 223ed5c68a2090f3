# safe-cpu for a model that must transfer: it learns from several looks at each sample.
extends: safe-cpu
method:
  network:
    pooling: grid
    whitening: 0.001
    whitening_of: differences
    mirror: azimuth
    layout: 1.2
  views:
    teacher_channel: other
    saturation_db: [18, 28]
  neighbours: null
  contrast_temperature: 0.1
data:
  patch: 66
train:
  steps: 5000
