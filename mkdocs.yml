site_name: torchcal
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Guides:
      - data.md
      - search.md
      - effects.md
      - populations.md
      - modifiers.md
      - results.md
      - instruments.md
      - panels.md
      - survival.md
      - sensitivity.md
      - estimators.md
      - neural.md
      - scale.md
      - environment.md
  - Methods:
      - assumptions.md
      - formulas.md
      - accuracy.md
      - studies.md
      - performance.md
      - limits.md
  - Reference:
      - rcal.md
      - api.md
      - format.md
      - architecture.md
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            merge_init_into_class: false
            separate_signature: true
