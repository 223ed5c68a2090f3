# The teacher's weight stays at 1, since only the ratios count, and so all trials share its maps.
sweep:
  search: grid
  space:
    method.lambda_statistics: [0.1, 0.3, 1]
    method.lambda_contrast: [0.03, 0.1, 0.3]
probe:
  kind: knn
