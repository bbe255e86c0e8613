site_name: pixiefw
theme:
  name: material
  font: false  # the site loads nothing from the network
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy]
use_directory_urls: false
extra_css: [manual.css]
hooks: [scripts/typeset_maths.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Learning:
      - instrument.md
      - First tutorial: tutorial.md
      - Second tutorial: plugin_tutorial.md
      - glossary.md
  - Using:
      - running.md
      - sky.md
      - data.md
      - jackknives.md
      - estimates.md
      - budget.md
      - report.md
  - Writing plugins:
      - plugins.md
      - effects.md
      - corrections.md
      - beams.md
      - splits.md
      - sources.md
      - testing.md
  - Catalogue:
      - All plugins: catalogue/index.md
      - catalogue/effects.md
      - Corrections and map makers: catalogue/transforms.md
      - catalogue/jackknives.md
      - Sources and sky components: catalogue/sky.md
      - catalogue/estimators.md
  - Reference:
      - conventions.md
      - config.md
      - commands.md
      - python.md
      - Python for plugins: plugin_api.md
      - store.md
      - architecture.md
  - Evidence:
      - flight.md
      - validation.md
      - paper.md
      - The paper's claims: paper_claims.md
      - performance.md
      - limits.md
