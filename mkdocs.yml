site_name: jaxlbs
site_description: Survival regression for prevalent cohorts whose covariates are measured with error
use_directory_urls: false
exclude_docs: make/
validation:
  omitted_files: warn
  anchors: warn

theme:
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
  - Recipes:
      - recipes/age-scale.md
      - recipes/which-correction.md
      - recipes/stating-the-error.md
      - recipes/unknown-error.md
      - recipes/dose-response.md
      - recipes/blanks.md
      - recipes/competing-causes.md
      - recipes/changing-covariates.md
      - recipes/markers-at-visits.md
      - recipes/found-at-a-visit.md
      - recipes/risk-difference.md
      - recipes/fading-effects.md
      - recipes/checking.md
      - recipes/one-patient.md
      - recipes/colab.md
      - recipes/writing-up.md
  - Explanations:
      - designs.md
      - corrections.md
      - method.md
      - evidence.md
      - performance.md
      - architecture.md
  - Reference:
      - api.md
      - command.md
      - input.md
      - prediction.md
      - diagnostics.md
      - reports.md
      - saving.md
      - extending.md
      - migrating.md
      - glossary.md
