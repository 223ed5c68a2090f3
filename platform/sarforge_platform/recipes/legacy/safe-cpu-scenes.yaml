# safe-cpu for tiles of scenes and for many sensors at once, where look-alikes tell little.
extends: safe-cpu
method:
  network: {neck: [], whitening: 0.02}
  views: {rotation_deg: 10, contrast: 1.4}
  head: [256, 128]
  neighbours: null
  contrast_temperature: 0.1
data:
  patch: 72
