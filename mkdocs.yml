site_name: torchsure
site_description: Denoise images in PyTorch, with no clean examples and no tuning
site_dir: out/site
use_directory_urls: false # so that the site also opens from disk
strict: true
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
watch: [torchsure, notebooks, README.md]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members: false # a class's other members are internal, so the pages name its public ones
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            merge_init_into_class: true
            group_by_category: false
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - which-call.md
  - Guide:
      - interface.md
      - noise.md
      - artefacts.md
      - radar-and-mri.md
      - stacks.md
      - arrays.md
      - scenes.md
      - methods.md
      - training.md
      - transforms.md
      - devices.md
  - The command:
      - command.md
      - files.md
  - Notebooks:
      - notebooks/index.md
      - notebooks/1-quick-start.md
      - notebooks/2-transforms.md
      - notebooks/3-multispectral.md
      - notebooks/4-training.md
      - notebooks/5-pipelines.md
      - notebooks/6-stacks.md
      - notebooks/7-sensors.md
  - Reference:
      - reference/README.md
      - reference/denoising.md
      - reference/noise.md
      - reference/methods.md
      - reference/training.md
      - reference/transforms.md
      - reference/plot.md
      - reference/extending.md
  - Evidence:
      - benchmarks.md
      - papers.md
      - model-card.md
  - The project:
      - architecture.md
      - contributing.md
      - Citation: citation.md
      - Licence: licence.md
      - Credits: credits.md
