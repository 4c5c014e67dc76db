site_name: bayesquad
site_description: Bayesian quadrature on PyTorch, GPyTorch and BoTorch
strict: true
use_directory_urls: false # so that the built site can be opened from disk
exclude_docs: "*.py*"
hooks: [docs/site_hooks.py] # the home page, the API reference and the navigation
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
