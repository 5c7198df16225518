# The site is built by Zensical. From the top of the repository, so that Python finds docs.assets:
#     python -m zensical build --clean --strict -f docs/mkdocs.yml
site_name: hdiff_jax
site_description: Analyse, tune and run homogeneous differentiators, in JAX
docs_dir: .
site_dir: site
exclude_docs: |
  /mkdocs.yml
  /site/
  *.py
  __pycache__/
use_directory_urls: false

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false  # the default fonts come from another host
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [assets/site.css]

nav:
  - Overview: index.md
  - Tutorials: [tutorial.md, firmware.md, choosing.md]
  - Signals: [fitting.md, design.md, peak.md, signals.md, signals-files.md]
  - The gain:
      [method.md, storage.md, worst-case-input.md, certificates.md, systems.md, sweeps.md, paper.md]
  - Stability: [settling.md]
  - Look-up: [api.md, reference.md, benchmarks.md, CONTRIBUTING.md]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - docs.assets.formulas:Formulas
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [assets/docstrings.py]
            filters: ["!^_", "!^tree_"]
            group_by_category: false
            heading_level: 2
            inherited_members: [gap, converged, save, load]
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
