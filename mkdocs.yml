site_name: drdm_fast
site_description: Very high-dimensional PDEs by the Deep Random Difference Method
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, drdm_fast]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            members: false

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Questions: faq.md
      - Glossary: glossary.md
  - Guides:
      - Your own equation: equations.md
      - Edges: edges.md
      - Dates, jumps and horizons: parts.md
      - Early exercise: exercise.md
      - Control problems: control.md
      - Systems and conduction: systems.md
      - Sensitivities and fits: families.md
      - Trusting the answer: trust.md
      - Run folders: runs.md
      - The minimax loop: minimax.md
      - On a GPU: gpu.md
  - Reference:
      - API: api.md
      - Settings: settings.md
      - Limits: limits.md
  - How it works:
      - Which method runs when: solvers.md
      - The sweep: sweep.md
      - Networks: methods.md
      - Back ends and ranks: backends.md
  - Measurements:
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The paper: paper.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Changelog: changelog.md
      - Licence: licence.md
