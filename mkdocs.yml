# Build the site with `mkdocs build --strict`, or read it with `mkdocs serve`. Both need `pip install -e '.[docs]'`.
site_name: fecg-jax
site_description: Fast, differentiable extraction of the fetal ECG from abdominal recordings, in JAX
copyright: Research software, not a medical device.
use_directory_urls: false  # so that the built pages also open from the disk; only search needs a server

nav:
  - Home: index.md
  - Tutorials:
      - Comparing methods in a Monte Carlo study: comparing.md
      - Learning through the extraction: training.md
      - Analysing a folder of recordings: first-analysis.md
  - Guides:
      - Extracting the fetal ECG: extracting.md
      - Choosing a method: methods.md
      - Derivatives: derivatives.md
      - Large studies: scale.md
      - Checkpoints: checkpoints.md
      - Batches of files: batches.md
      - The processing chain: chain.md
      - Heart rate: heart-rate.md
      - The clean fetal ECG: waveform.md
      - ECG waves and intervals: waves.md
      - The simulator: simulator.md
  - Reference:
      - API:
          - fj: api.md
          - fj.methods: reference/methods.md
          - fj.estimators: reference/estimators.md
          - fj.steps: reference/steps.md
          - fj.cancellers: reference/cancellers.md
          - fj.simulate: reference/simulate.md
          - fj.metrics: reference/metrics.md
          - fj.io: reference/io.md
          - fj.report: reference/report.md
      - Commands: commands.md
      - File formats: formats.md
      - Result files: results.md
      - Data sets: data.md
      - Glossary: glossary.md
      - References: references.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - The papers' results: papers.md
      - Stress test: stress.md
      - What each rule contributes: ablation.md
  - Development: development.md

exclude_docs: /hooks/

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # use the reader's own fonts; the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light mode}

extra_css: [style.css]

hooks:
  - docs/hooks/formulas.py
  - docs/hooks/reference.py

markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - mkdocs-click
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the same anchors as on GitHub

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/_]+|\.(?!\d)'  # so that "gabse" finds fj.methods.gabse
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              # One entry may describe several arguments, as in "low, high: ...". tests/test_docs.py checks the names.
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_", "!^tree_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

watch: [fecg_jax]
