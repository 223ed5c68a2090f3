# `make docs` builds the manual into site/. It loads nothing from the network.
site_name: SARForge
site_description: Self-supervised pretraining for synthetic aperture radar
use_directory_urls: false  # so that site/index.html also opens without a server
strict: true
hooks: [docs/command_reference.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Recipe, tile, patch and level: choosing.md
  - Use a model:
      - Registry and export: models.md
      - Fitting a head: adapt.md
      - Finding ships and other targets: detection.md
      - Maps and embeddings: inference.md
      - Your own PyTorch code: pytorch.md
      - Levels, channels and nodata: levels.md
      - Evaluation: evaluation.md
      - The report: report.md
  - Train a model:
      - Formats: formats.md
      - Ingest and shards: data.md
      - The simulator: simulator.md
      - Training: training.md
      - "Features: safe-distill": features.md
      - "Despeckling: MERLIN": merlin.md
      - SAFE: safe.md
      - Land cover and the quadtree: segmentation.md
      - A method of your own: extending.md
      - Sweeps: sweeps.md
      - Scaling: scaling.md
      - Clusters: clusters.md
  - Measurements:
      - Accuracy: benchmarks.md
      - The papers: reproductions.md
      - Speed: speed.md
      - The data: datasets.md
  - Reference:
      - Commands: commands.md
      - Troubleshooting: troubleshooting.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - Changelog: changelog.md
      - Python API:
          - What is public: api/index.md
          - Images: api/images.md
          - Models: api/models.md
          - Commands: api/commands.md
          - Methods: api/methods.md

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [foundation, eval, platform]
          options:
            allow_inspection: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
