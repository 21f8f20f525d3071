site_name: econml-krrcate
site_dir: build/site
use_directory_urls: false # so that the site opens from the disk
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/_site.py]
exclude_docs: |
  _site.py
  __pycache__/

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false } # types are given in words, and kernels share columns=
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
