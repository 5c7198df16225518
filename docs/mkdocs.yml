site_name: hdiff_jax
site_description: Analyse, tune and run homogeneous differentiators, in JAX
# MkDocs refuses the folder of its own configuration here, so the hook sets it.
docs_dir: assets
site_dir: ../site
hooks: [assets/hooks.py]
exclude_docs: |
  mkdocs.yml
  *.py
  __pycache__/
use_directory_urls: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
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
            inherited_members: [gap, converged, save, load]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
