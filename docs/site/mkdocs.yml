# mkdocs build --strict -f docs/site/mkdocs.yml -d FOLDER
site_name: jaxbertrand
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
use_directory_urls: false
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
