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
  - Getting started: index.md
  - reference/instruments.md
  - how-to/other-spectrographs.md
  - method/corrections.md
  - reference/settings.md
  - reference/outputs.md
  - method/diagnostics.md
  - method/contamination.md
  - method/indicators.md
  - how-to/exports.md
  - method/likelihood.md
  - how-to/posteriors.md
  - how-to/series.md
  - how-to/zero-points.md
  - clusters.md
  - validation.md
  - performance.md
  - how-to/migrating.md
  - how-to/troubleshooting.md
  - api.md
  - architecture.md
