# Built by `nox -s docs`.
site_name: glmkit
site_description: Regression, from a formula and a frame to printed tables
docs_dir: docs
site_dir: build/site
# Links name files, so that the site also opens from disk.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/docstrings.py]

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

# The README's table of pages has the same groups.
nav:
  - Start:
      - index.md
      - from-r.md
      - birth-weight.md
  - Learn or teach:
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
      - computing.md
  - Prepare the data:
      - formulas.md
      - data.md
      - missing-data.md
      - dask.md
      - experiments.md
  - Model a measurement:
      - linear-models.md
      - panels.md
      - robust-regression.md
      - nonlinear.md
      - gaussian-processes.md
  - Model counts or classes:
      - glm.md
      - multinomial.md
      - ordinal.md
      - zero-inflated.md
      - hurdle.md
  - Shrink, or use a prior:
      - ridge.md
      - lasso.md
      - bayes.md
  - Test and interpret:
      - hypothesis-tests.md
      - intervals.md
      - robust-errors.md
      - sums-of-squares.md
      - group-comparisons.md
      - effects.md
  - Check and choose:
      - diagnostics.md
      - plots.md
      - selection.md
      - resampling.md
  - Publish and ship:
      - reporting.md
      - saving.md
  - Look up:
      - reference.md
      - differences.md
      - methods.md
      - file-format.md
      - benchmarks.md
  - Change glmkit:
      - architecture.md
