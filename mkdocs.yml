site_name: torchthresh
use_directory_urls: false
strict: true
exclude_docs: "*.py"
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Questions:
      - What was the ancestor?: ancestors.md
      - How often did it change?: history.md
      - How sure can I be?: posterior.md
      - Which model?: models.md
      - Does it go with a covariate?: covariates.md
      - Do traits evolve together?: correlations.md
      - Does the model fit?: checks.md
      - How do I put it in my own model?: bayesian.md
  - Look up:
      - Files: files.md
      - Commands: commands.md
      - Figures: figures.md
      - Other processes: processes.md
      - Coming from R: from-r.md
      - What to cite: citing.md
      - Method: method.md
      - Performance: performance.md
      - Python names: api.md
      - Reference: reference.md
