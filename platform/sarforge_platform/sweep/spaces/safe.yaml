sweep:
  search: grid
  space:
    method.lambda_entropy: [0, 0.25, 0.5, 1, 2, 4]
probe:
  kind: knn
