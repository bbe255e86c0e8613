site_name: pixiefw
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
use_directory_urls: false
extra_css: [tables.css]
markdown_extensions:
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorial: tutorial.md
  - Using:
      - running.md
      - data.md
      - jackknives.md
      - budget.md
      - report.md
  - Writing plugins:
      - plugins.md
      - effects.md
      - corrections.md
      - splits.md
      - sources.md
      - testing.md
  - Catalogue:
      - catalogue/index.md
      - catalogue/effects.md
      - catalogue/transforms.md
      - catalogue/jackknives.md
      - catalogue/sky.md
  - Reference:
      - conventions.md
      - config.md
      - commands.md
      - python.md
      - store.md
      - architecture.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md
      - limits.md
