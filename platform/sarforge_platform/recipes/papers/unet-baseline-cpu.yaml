# The segmentation baseline of merlin-multitask-cpu: its backbone, and as many labels a step.
extends: merlin-multitask-cpu
method:
  network: {input: amplitude, segmentation_head: []}
  lambda_segmentation: 1
  lambda_height: 0
  lambda_despeckle: 0
data:
  labelled_share: 1
train:
  batch: 4
