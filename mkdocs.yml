# `make docs` builds the manual into site/, which a browser can open with no server and no network.
site_name: bayes_svgd
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, toc.integrate]
extra_css: [site.css]
hooks: [scripts/manual/pages.py, scripts/manual/reference.py, scripts/manual/equations.py]
watch: [README.md, bayes_svgd, examples]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - getting-started.md
      - choosing-a-sampler.md
      - sample.md
      - tall-data.md
      - other-densities.md
      - train.md
      - your-own-model.md
      - likelihoods.md
      - neural-networks.md
      - posthoc.md
      - other-libraries.md
      - scikit-learn.md
      - command-line.md
      - diagnostics.md
      - several-machines.md
  - Examples:
      - Overview: examples.md
      - example-hierarchical.md
      - example-network-gap.md
      - example-inverse-problem.md
      - example-pyro-model.md
      - example-comparing-models.md
      - example-lora.md
      - example-table.md
  - Internals:
      - algorithms.md
      - how-sample-works.md
      - fast-paths.md
      - contributing.md
  - results.md
  - Reference:
      - api.md
      - formats.md
      - saved-files.md
      - data.md
      - citing.md
      - changelog.md
