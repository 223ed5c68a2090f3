# Paths are relative to the real data, except those under simulated/, which the benchmark writes.
# Samples and steps are sized for minutes on one core; the probes' defaults are larger.
probes:
  - {name: mstar-soc, probe: knn, data: mstar/soc}
  - {name: mstar-soc linear, probe: linear, data: mstar/soc, shots: [10, 40], draws: 5}
  - name: mstar-soc fine-tuned
    probe: finetune
    data: mstar/soc
    per_class: 40
    draws: 1
    controls: [resnet34]
    training: {steps: 60, batch: 16}
  - {name: mstar-mixed, probe: knn, data: mstar/mixed, per_class: 80, shots: [1, 5, 10]}
  - name: mstar-depression
    probe: knn
    data: mstar/mixed
    protocol: mstar-depression
    per_class: 80
    shots: [1, 5, 10]
  - {name: sentinel1_sm, probe: knn, data: chips/sentinel1_sm, per_class: 50, shots: [1, 5, 10]}
  - &dense
    name: san_francisco
    probe: segment
    data: labelled/san_francisco
    labels: SF-AIRSAR-label2d.png
    classes: [bare soil, mountain, water, urban, vegetation]
    unlabelled: [0]
    sensor: airsar
    fractions: [0.05, 1]
    draws: 1
    steps: 80
  - <<: *dense
    name: kompsat5_water
    data: labelled/kompsat5_water
    labels: null
    classes: [land, water]
    unlabelled: []
    sensor: kompsat5
  - <<: *dense
    name: sen1floods11
    data: labelled/sen1floods11
    labels: null
    classes: [dry, water]
    unlabelled: []
    sensor: sentinel1
  - &height
    name: shanghai_height
    probe: height
    data: labelled/shanghai_height
    sensor: sentinel1
    fractions: [0.05, 1]
    draws: 1
    steps: 80
  - {<<: *height, name: simulated city, data: simulated/city, sensor: c-stripmap}
  - {name: terrasarx, probe: despeckle, data: scenes/terrasarx/spotlight.npy, side: 1024}
