site_name: lightning-crc
site_description: A threshold with a controlled risk, in every PyTorch Lightning checkpoint
strict: true
use_directory_urls: false

theme:
  name: material
  font: false # The site asks no other host for anything.
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # The anchors that GitHub makes.
  - pymdownx.highlight
  - pymdownx.superfences

hooks: [docs/settings_hook.py, docs/formula_hook.py]
exclude_docs: |
  *.py
  __pycache__/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - Classifiers: classifiers.md
      - Masks: masks.md
      - Detectors: detection.md
      - Patients: patients.md
      - Another population: populations.md
      - Transform the scores: transforms.md
      - Other people's modules: modules.md
      - Recipes for libraries: libraries.md
      - A trained model: trained-models.md
      - Many GPUs: gpus.md
      - Deploy a rule: deployment.md
      - Monitor a rule: monitoring.md
      - Debias groups: debiasing.md
      - The command:
          - Running it: command.md
          - Tables: tables.md
          - Folders: folders.md
          - COCO files: coco.md
  - Concepts:
      - What is promised: promises.md
      - What β is: beta.md
      - Choosing a method: methods.md
      - How much data: sample-size.md
      - Checks: checks.md
      - Proofs: guarantees.md
      - Evidence:
          - Validity study: validity.md
          - Clinical study: clinical.md
          - The paper's studies: studies.md
  - Reference:
      - Python: reference.md
      - The command's settings: settings.md
      - Losses: losses.md
      - Checkpoints: checkpoints.md
      - Example scripts: examples.md
      - Upgrading: upgrading.md
      - Performance: performance.md
      - Architecture: architecture.md
