site_name: torchcal
theme:
  name: readthedocs
  navigation_depth: 2
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  *.py
nav:
  - Tutorial:
      - Installing, and what to call: index.md
      - From a data frame to a result: tutorial.md
  - Guides:
      - Preparing data: data.md
      - ATE and ATT: effects.md
      - Nonlinear confounding: search.md
      - Missing outcomes, other populations: populations.md
      - Effect modifiers: modifiers.md
      - Tables, plots and saving: results.md
      - Writing up a study: reporting.md
      - Instrumental variables: instruments.md
      - Difference-in-differences: panels.md
      - Survival: survival.md
      - Sensitivity analysis: sensitivity.md
      - Your own estimator: estimators.md
      - Text, images and networks: neural.md
      - Large data: scale.md
      - Versions and threads: environment.md
  - Methods:
      - Calibrated estimation: methods/calibration.md
      - Assumptions: methods/assumptions.md
      - Standard errors: methods/variance.md
      - Intervals and tests: methods/intervals.md
      - Linear functionals: methods/functionals.md
      - Populations: methods/populations.md
      - Projections on modifiers: methods/projection.md
      - The term search: methods/term-search.md
      - The ridge prediction: methods/ridge-prediction.md
      - The bias check: methods/bias-check.md
      - Feature maps: methods/feature-maps.md
      - Instrumental variables: methods/instruments.md
      - Sensitivity bounds: methods/sensitivity.md
      - Difference-in-differences: methods/panels.md
      - Survival: methods/survival.md
      - Papers: methods/papers.md
  - Reference:
      - API: api.md
      - Warnings: warnings.md
      - Glossary: glossary.md
      - Thresholds: thresholds.md
      - Limits: limits.md
      - Coming from RCAL: rcal.md
      - File format: format.md
      - Architecture: architecture.md
  - "Reference: evidence":
      - Accuracy: accuracy.md
      - Warnings: evidence/warnings.md
      - Simulation tables: studies.md
      - Nonlinear confounding: evidence/search.md
      - Text, images and networks: evidence/neural.md
      - Populations and modifiers: evidence/populations.md
      - Instrumental variables: evidence/instruments.md
      - Difference-in-differences: evidence/panels.md
      - Survival: evidence/survival.md
      - Small samples: evidence/small-samples.md
      - Your own estimator: evidence/estimators.md
      - Speed and memory: performance.md
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
extra_css:
  - site.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-svg.js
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
