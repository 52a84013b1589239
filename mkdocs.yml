site_name: ProSpar Lightning
use_directory_urls: false
hooks: [scripts/manual/pages.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.integrate]
extra_css: [manual.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/first-surrogate.md
      - tutorials/design-loop.md
      - tutorials/failure-probability.md
      - tutorials/failure-map.md
      - tutorials/maps.md
      - tutorials/large-data.md
      - tutorials/own-training.md
      - tutorials/deep-kernel.md
  - Guides:
      - data.md
      - maps.md
      - error-bars.md
      - joint.md
      - likelihoods.md
      - design.md
      - python.md
      - framework.md
      - big-data.md
      - cluster.md
  - Reference:
      - reference.md
      - commands.md
      - model.md
      - formats.md
      - benchmarks.md
      - paper.md
      - results/comparison.md
      - upgrading.md
  - Project:
      - contributing.md
      - architecture.md
