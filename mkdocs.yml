# The manual as a site: `python -m zensical build` writes it to site/, and `serve` shows it as you
# edit. `python -m` puts this folder on the path, where the extension for formulas is found.
site_name: covsel-dist
site_description: Covariate selection for causal inference, and Monte Carlo studies of it
exclude_docs: |
  *.py
  __pycache__/

validation:
  invalid_links: true
  invalid_link_anchors: true

nav:
  - Start:
      - Overview: index.md
      - Installing: install.md
      - Upgrading: upgrading.md
      - Terms and sets: terms.md
      - Tutorials: tutorial.md
      - A tutorial on conditional effects: conditional-effects.md
  - Analyse a table:
      - A worked example: nhefs.md
      - Options and diagnostics: analyze.md
      - Complex samples: complex-samples.md
      - Time to an event: survival.md
      - Subgroups: subgroups.md
      - Unmeasured confounding: sensitivity.md
      - How tables are read: files.md
      - Coming from CovSel: covsel.md
  - Design a study:
      - Study files: studies.md
      - Equations: equations.md
      - Sampling: sampling.md
      - Real data: real-data.md
      - The truth: truth.md
      - Targets: targets.md
      - Your own functions: own-functions.md
  - Run a study:
      - Running and resuming: running.md
      - On a cluster: clusters.md
  - Judge methods:
      - Performance measures: measures.md
      - Bounds and control variates: theory.md
      - Your own measures: own-measures.md
      - Tables, plots and reports: summaries.md
      - The table for your paper: manuscript.md
      - Does it replicate?: compare.md
      - The store: results.md
  - Choose a method:
      - Which method to use: recommended.md
      - The selectors auto and wide: auto.md
      - Published selectors: selectors.md
      - The estimator blend: blend.md
      - The estimator bma: bma.md
      - The estimator aipw: aipw.md
      - Classical estimators: estimators.md
  - Reference:
      - Published studies, repeated: paper.md
      - Twelve example studies: examples.md
      - Speed: speed.md
      - Python interface: api.md
      - Contributing: contributing.md

theme:
  font: false # so that nothing is fetched
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra:
  generator: false
  polyfills:
    - site/iframe-worker.js
extra_css:
  - site/style.css

markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
  - docs.site.formulas:Formulas
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # A heading gets the anchor that a forge gives it, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # those that are taken as **options
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
