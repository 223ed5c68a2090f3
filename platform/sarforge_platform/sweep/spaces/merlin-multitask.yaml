sweep:
  search: optuna
  trials: 12
  space:
    method.lambda_segmentation: {low: 0.1, high: 3, log: true}
    method.lambda_height: {low: 0.001, high: 0.3, log: true}
    method.lambda_despeckle: {low: 0.1, high: 100, log: true}
probe:
  kind: multitask
