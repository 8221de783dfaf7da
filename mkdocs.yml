site_name: pymc-zigzag
nav:
  - A first model: index.md
  - Model parts: parts.md
  - Models in plain PyMC: models.md
  - Choosing and tuning a step: steps.md
  - Harmonic, midpoint and discrete steps: other-steps.md
  - Without a model: targets.md
  - Comparing models: comparison.md
  - Running on a cluster: clusters.md
  - The method: method.md
  - Performance: performance.md
  - API: api.md
  - Architecture: architecture.md
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
