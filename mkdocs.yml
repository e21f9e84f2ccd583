site_name: jointbounds
site_description: Probability bounds, risk estimates and joint chance constraints on top of cvxpy.
strict: true
# Plain file names, so that the built site can be read without a server.
use_directory_urls: false
exclude_docs: hooks/

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-joint-constraint.md
      - tutorials/inventory.md
      - tutorials/control.md
      - tutorials/nonlinear-limit.md
      - tutorials/the-paper.md
      - tutorials/your-own-feeder.md
      - tutorials/battery.md
      - tutorials/test-your-bound.md
  - How-to guides:
      - how-to/choose-a-method.md
      - how-to/modelling-recipes.md
      - how-to/use-other-laws.md
      - how-to/use-your-own-data.md
      - how-to/find-hosting-capacity.md
      - how-to/run-a-long-study.md
      - how-to/write-a-method.md
      - how-to/write-a-backend.md
  - Explanations:
      - explanation/guarantees.md
      - explanation/checks.md
      - explanation/bounds-and-estimators.md
      - explanation/how-joint-works.md
      - explanation/black-boxes.md
      - explanation/curtailment.md
      - explanation/backtest.md
      - explanation/the-report.md
      - explanation/the-paper.md
  - Reference:
      - reference/risk.md
      - reference/modeling.md
      - reference/methods.md
      - reference/command-line.md
      - reference/study-file.md
      - reference/data-files.md
      - reference/outputs.md
      - reference/studies.md
      - reference/within-limits.md
      - reference/backends.md
      - reference/opendss.md
      - reference/glossary.md
  - peers.md
  - benchmarks.md
  - upgrading.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }

extra_css: [site.css]

hooks: [docs/hooks/mathml.py]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # Types are in the signatures, and a result is often described in a line without one.
            docstring_options: { warn_missing_types: false }
            extensions: [docs/hooks/reference.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

watch: [jointbounds, powerflow_adapters]
