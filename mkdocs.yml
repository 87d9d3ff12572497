site_name: torchmtl
theme:
  name: readthedocs
nav:
  - Overview: index.md
  - Models:
      - regularizers.md
      - sharing.md
      - budgets.md
      - strengths.md
      - papers.md
      - extending.md
  - Training:
      - training.md
      - networks.md
      - pretrained.md
      - optimizer.md
      - lightning.md
      - serving.md
  - Solving:
      - solving.md
      - large.md
      - data.md
      - methods.md
      - selection.md
      - differentiable.md
      - devices.md
  - Tools:
      - metrics.md
      - plots.md
      - sklearn.md
      - datasets.md
  - Figures:
      - results.md
      - performance.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
