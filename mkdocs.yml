site_name: srkcd-optax
strict: true
use_directory_urls: false
hooks: [docs/front_page.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}

nav:
  - Start: index.md
  - Using it:
      - choosing.md
      - usage.md
      - recipes.md
      - trainers.md
      - bounds.md
      - optax.md
      - api.md
  - How it works:
      - method.md
      - adaptive.md
      - tuning_free.md
      - kronecker.md
      - gauss_newton.md
      - architecture.md
  - Measurements:
      - pinns.md
      - scorecard.md
      - performance.md
      - reproduction.md
      - experiments.md
