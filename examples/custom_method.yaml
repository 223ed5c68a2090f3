method:
  name: custom_method:Inpainting
  hidden: 0.4
data:
  patch: 64
train:
  steps: 300
  batch: 32
