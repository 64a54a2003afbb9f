site_name: torch_utp
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/site_hooks.py]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - attr_list
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - install.md
      - tutorial.md
      - problems.md
      - examples.md
  - Guides:
      - accelerate.md
      - tie-safe.md
      - matrix-functions.md
      - spectral-functions.md
      - linear-algebra.md
      - jet.md
      - jet-coverage.md
      - transforms.md
      - lifting.md
      - cuda.md
  - Look up:
      - api.md
      - reference.md
      - conventions.md
      - accuracy.md
      - benchmarks.md
      - compatibility.md
      - CHANGELOG.md
  - Contribute:
      - CONTRIBUTING.md
      - development.md
      - architecture.md
