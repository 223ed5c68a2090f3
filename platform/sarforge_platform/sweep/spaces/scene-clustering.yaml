sweep:
  search: optuna
  trials: 12
  space:
    method.lambda_instance: {low: 0.03, high: 3, log: true}
    method.lambda_cluster: {low: 0.03, high: 3, log: true}
    method.lambda_segmentation: {low: 0.3, high: 3, log: true}
probe:
  kind: segment
