site_name: bssjax
site_description: Bayesian blind source separation of noisy mixtures, in JAX
site_dir: build/site
use_directory_urls: false # so that the site opens from the disk
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/pages.py, docs/site/equations.py]
watch: [README.md, bssjax, notebooks]

nav:
  - Home: index.md
  - Using it:
      - guide.md
      - noise.md
      - structure.md
      - priors.md
      - complex.md
      - gradients.md
      - scale.md
      - files.md
      - integrations.md
  - Notebooks: [] # filled by docs/site/pages.py
  - How it works:
      - model.md
      - derivations.md
      - paper.md
      - benchmarks.md
  - Developing:
      - architecture.md
      - data.md
  - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/site/signatures.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 80
