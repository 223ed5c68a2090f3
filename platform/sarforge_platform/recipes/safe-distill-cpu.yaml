# Features for maps and chips: a masked Siamese ViT that also learns DINOv2's maps of your images.
method:
  name: safe-distill
  teacher:
    model: hf:facebook/dinov2-small
    patches: 6000
data:
  patch: 64
  balance: 0.6
  looks: [objects, places]  # as `sarforge simulate` names them
  looks_share: 0.33
  halved_share: 0.4
train:
  steps: 3600
  batch: 48
optimiser:
  learning_rate: 3e-3
  muon_rate: 2
  weight_decay: 0.05
cluster:
  precision: fastest
