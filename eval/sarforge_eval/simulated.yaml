# The suite for a folder that `sarforge simulate` wrote. It is sized to take seconds.
probes:
  - name: Vehicles
    probe: knn
    data: targets
    sensor: x-airborne
    per_class: 30
    controls: [pca, random, clutter, statistics]
  - name: Segmentation from few pixels
    probe: sparse
    data: city
    sensor: c-stripmap
    controls: [statistics, random]
  - name: Segmentation
    probe: segment
    data: city
    sensor: c-stripmap
    heads: [decoder]
    fractions: [0.02, 1]
    draws: 1
    controls: [scratch, constant, statistics]
    steps: 60
  - name: Heights
    probe: height
    data: city
    sensor: c-stripmap
    heads: [decoder]
    fractions: [1]
    controls: [scratch, constant, statistics]
    steps: 60
  - {name: Despeckling, probe: despeckle, data: city, sensor: c-stripmap, windows: 2}
  - {name: Similar places, probe: similarity, data: city/test/images/test-000.npy, sensor: c-stripmap}
