site_name: bilevel-search
docs_dir: ../docs
site_dir: ../build/site
theme:
  name: readthedocs
nav:
  - index.md
  - choosing.md
  - estimators.md
  - grids.md
  - reporting.md
  - many.md
  - own-model.md
  - other-estimators.md
  - running.md
  - troubleshooting.md
  - Reference:
      - guarantees.md
      - api.md
      - glossary.md
      - method.md
      - performance.md
      - paper.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              warnings: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
