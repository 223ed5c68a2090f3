# scene-clustering-cpu for a large unlabelled pool. A patch's two views share no speckle.
extends: scene-clustering-cpu
method:
  views: {overlap: false}
data:
  patch: 96
train:
  steps: 500
  batch: 32
