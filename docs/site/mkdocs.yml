# mkdocs build --strict -f docs/site/mkdocs.yml -d FOLDER
site_name: jaxbertrand
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
use_directory_urls: false
nav:
  - Home: index.md
  - If you have a spreadsheet:
      - Reports: reports.md
      - Remedies: remedies.md
      - Sheets: sheets.md
      - Calibration: calibration.md
  - If you have estimates or a model:
      - Tables: tables.md
      - Coming from PyBLP: pyblp.md
      - The model: model.md
      - Solving: solving.md
      - Saving and loading: saving.md
  - If you estimate:
      - Estimation: estimation.md
      - Surveys and moments: moments.md
      - Tests and tables: inference.md
      - Simulation: simulation.md
  - Other games and policies:
      - Conduct: conduct.md
      - Choices before prices: choices.md
      - Conjoint studies and learned demand: conjoint.md
      - Capacities, standards and selection: constraints.md
      - Suppliers and retailers: vertical.md
      - What works with what: features.md
  - Derivatives and speed:
      - Derivatives: derivatives.md
      - Batches and devices: scale.md
      - GPUs: gpu.md
      - Benchmarks: benchmarks.md
  - Reference:
      - API reference: api.md
      - Upgrading: upgrading.md
      - Proving an equilibrium: proof.md
      - The paper: paper.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
not_in_nav: reference/
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - pages.py
validation:
  links:
    anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 1
            filters: ["!^_", "!^AXES$"]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
