site_name: OPAL
site_description: Choose which rows to label, and get the narrowest honest interval for the budget.
# Pages link to files, so the built site can be read from disk.
use_directory_urls: false
hooks: [scripts/site_hook.py]
watch: [README.md, CONTRIBUTING.md, opal_lib]

nav:
  - Start:
      - Overview: index.md # README.md
      - how-it-works.md
      - Tutorial: tutorial.md
  - Recipes: recipes/ # the hook lists every page of this folder
  - Guides:
      - Your question:
          - estimands.md
          - questions.md
          - text-and-images.md
      - Getting labels:
          - lab-guide.md
          - results.md
          - deliveries.md
          - lab-checks.md
          - repeats-and-plates.md
          - label-studio.md
      - Running a campaign:
          - api.md
          - operations.md
          - audit.md
  - Reference:
      - campaign-file.md
      - commands.md
      - files.md
      - api-reference.md
  - Evidence:
      - method.md
      - benchmarks.md
      - comparison.md
      - benchmark-pools.md
  - Development:
      - contributing.md # CONTRIBUTING.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from another host
  features: [content.code.copy, navigation.expand, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - sane_lists # a list that a table interrupts keeps its numbers
  - toc:
      permalink: true
      # The same anchors as on GitHub, which keeps letters such as λ.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
