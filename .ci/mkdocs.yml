site_name: sbart-jax
docs_dir: ../docs
site_dir: ../site
use_directory_urls: false
exclude_docs: |
  *.py
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [../docs/notebook_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Contents: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/troubleshooting.md
      - how-to/other-spectrographs.md
      - how-to/select.md
      - how-to/astrometry.md
      - how-to/add-exposures.md
      - how-to/tellurics.md
      - how-to/unstabilised.md
      - how-to/activity.md
      - how-to/planets.md
      - how-to/binaries.md
      - how-to/exports.md
      - how-to/surveys.md
      - how-to/gpus.md
      - how-to/zero-points.md
      - how-to/precision.md
      - how-to/series.md
      - how-to/terms.md
      - how-to/joint-model.md
      - how-to/posteriors.md
      - how-to/inference-methods.md
      - how-to/migrating.md
  - Method:
      - method/likelihood.md
      - method/template.md
      - method/tellurics.md
      - method/corrections.md
      - method/contamination.md
      - method/binaries.md
      - method/indicators.md
      - method/diagnostics.md
      - method/joint-model.md
      - method/sampling.md
      - method/planets.md
      - method/differences.md
  - Reference:
      - reference/instruments.md
      - reference/input-formats.md
      - reference/settings.md
      - reference/outputs.md
      - reference/planets.md
      - reference/findings.md
      - reference/glossary.md
      - api.md
      - validation.md
      - performance.md
      - architecture.md
