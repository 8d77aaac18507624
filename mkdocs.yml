site_name: hmmtorch
site_description: Differentiable hidden Markov models and speech recognisers on PyTorch
# Pages are plain files, so that site/index.html opens without a server.
use_directory_urls: false

theme:
  name: readthedocs
  navigation_depth: 3
extra_css: [tables.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Guides:
      - your-data.md
      - alignment.md
      - networks.md
      - grammars.md
      - large-vocabulary.md
      - live.md
      - verification.md
      - languages.md
      - dtw.md
      - htk.md
  - Training:
      - recipes.md
      - models.md
      - front-ends.md
      - emissions.md
      - topology.md
      - corpora.md
      - gpu.md
  - Python:
      - api.md
      - training.md
      - ops.md
      - extending.md
      - reference.md
  - Look-up:
      - formats.md
      - accuracy.md
      - speed.md
      - glossary.md
  - Development:
      - contributing.md
      - architecture.md
