site_name: jaxlbs
site_description: Survival regression for prevalent cohorts whose covariates are measured with error
use_directory_urls: false
exclude_docs: make/
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins: [search]
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension  # equations become MathML when the site is built, so it loads no script for them
  - toc: {permalink: true}

nav:
  - Home: index.md
  - tutorial.md
  - Guide:
      - choosing.md
      - input.md
      - registries.md
      - measurement-error.md
      - likelihood.md
      - calibration.md
      - prediction.md
      - diagnostics.md
      - reports.md
      - saving.md
      - performance.md
      - migrating.md
      - extending.md
  - Look up:
      - api.md
      - command.md
      - glossary.md
  - Background:
      - method.md
      - paper.md
      - validation.md
      - architecture.md
