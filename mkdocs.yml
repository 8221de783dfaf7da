site_name: pymc-zigzag
nav:
  - Start:
      - A first model: index.md
      - Models you already have, and Bambi: existing-models.md
      - Coming from R or Stan: coming-from.md
  - Gallery:
      - Multivariate probit: gallery/probit.md
      - Ordinal outcomes: gallery/ordinal.md
      - Hierarchical probit: gallery/hierarchical.md
      - Multinomial probit: gallery/multinomial.md
      - Factor models: gallery/factor.md
      - Ideal points and item responses: gallery/ideal-points.md
      - Tobit and detection limits: gallery/tobit.md
      - Heckman selection: gallery/selection.md
      - Rankings: gallery/rankings.md
      - Shape constraints: gallery/shape.md
      - Traits on a tree: phylogeny.md
  - Write a model:
      - Distributions and prediction: parts.md
      - Models in plain PyMC: models.md
      - After the fit: after-the-fit.md
      - Comparing models: comparison.md
  - Sample:
      - The default sampler: gibbs.md
      - Choosing and tuning a step: steps.md
      - Harmonic, midpoint and discrete steps: other-steps.md
      - Truncated Gaussians: targets.md
      - Running on a cluster: clusters.md
  - Look up:
      - API: api.md
      - Upgrading: upgrading.md
      - Performance: performance.md
      - The method: method.md
      - Architecture: architecture.md
hooks:
  - docs/hooks.py
exclude_docs: |
  *.py
  __pycache__/
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - md_in_html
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
