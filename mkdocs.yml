# docs/site/gather.py copies this file to build/, beside the pages. Its paths start there.
site_name: bssjax
site_description: Bayesian blind source separation of noisy mixtures, in JAX
docs_dir: pages
site_dir: site
use_directory_urls: false # so that the site opens from the disk

nav:
  - Home: index.md
  - Using it:
      - guide.md
      - noise.md
      - posterior.md
      - structure.md
      - nonnegative.md
      - priors.md
      - rooms.md
      - complex.md
      - estimate.md
      - gradients.md
      - scale.md
      - files.md
      - integrations.md
  - Notebooks: [] # filled by docs/site/gather.py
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
  invalid_links: true
  invalid_link_anchors: true

theme:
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
          paths: [..]
          options:
            docstring_section_style: list
            extensions: [../docs/site/signatures.py]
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
