# Built by `nox -s docs`.
site_name: glmkit
site_description: Linear and generalised linear models, from a formula and a frame to printed tables
docs_dir: docs
site_dir: build/site
# Links name files, so that the site also opens from disk.
use_directory_urls: false
exclude_docs: "*.py"

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], no_prompt: true, cache: false }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            # A return value's type is in the signature.
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

nav:
  - Getting started: index.md
  - From R and statsmodels: from-r.md
  - Worked examples:
      - course.md
      - quadratic.ipynb
      - one-way-anova.ipynb
      - sums-and-triangles.ipynb
      - collinearity.ipynb
      - admissions.ipynb
      - generalised-linear-models.ipynb
      - transform-or-link.ipynb
      - robust-and-quantile.ipynb
      - choosing-a-design.ipynb
      - birth-weight.md
  - experiments.md
  - Fitting:
      - formulas.md
      - data.md
      - missing-data.md
      - linear-models.md
      - glm.md
      - panels.md
      - multinomial.md
      - ordinal.md
      - zero-inflated.md
      - hurdle.md
      - nonlinear.md
      - gaussian-processes.md
      - ridge.md
      - lasso.md
      - robust-regression.md
      - bayes.md
      - computing.md
      - dask.md
  - Inference:
      - hypothesis-tests.md
      - intervals.md
      - robust-errors.md
      - sums-of-squares.md
      - group-comparisons.md
      - effects.md
  - Checking and reporting:
      - diagnostics.md
      - selection.md
      - resampling.md
      - plots.md
      - reporting.md
      - saving.md
  - Reference:
      - reference.md
      - methods.md
      - file-format.md
      - differences.md
      - benchmarks.md
      - architecture.md
