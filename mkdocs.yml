site_name: mglm
site_description: Several claim responses at once, from closed-form GLM margins and a copula.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, show_bases: false, heading_level: 3, members_order: source, filters: ["!^_"]}
nav:
  - Tutorial: index.md
  - Installing: installing.md
  - One response:
      - Frequency and severity: margins.md
      - Formulas: formulas.md
      - Heavy tails and extra zeros: families.md
      - Tariffs that learn: learning.md
      - Choosing terms: selection.md
      - Checks and warnings: checks.md
      - Validation: validation.md
      - Tariffs and export: tariff.md
  - Several responses:
      - Costs and their counts: costs.md
      - Several perils: dependence.md
      - Dependent claim sizes: sizes.md
      - Vines: vines.md
      - Factor copulas: factors.md
      - Standard errors: standard-errors.md
      - Experience rating: across.md
      - Shocks: shocks.md
      - Pricing contracts: pricing.md
      - Portfolio risk: portfolio.md
      - Giving and stressing a copula: stresses.md
  - Data:
      - Columns: data.md
      - Files: files.md
      - Large data: large-data.md
      - Configuration and the command: configuration.md
  - Reference:
      - Interface: reference.md
      - From R and statsmodels: translation.md
      - Limits: limits.md
      - Saved models: saved-models.md
      - "Method: margins": method.md
      - "Method: dependence": method-dependence.md
      - "Method: prices and draws": method-prices.md
      - Speed: speed.md
      - The papers, reproduced: papers.md
  - Development:
      - Plugins: plugins.md
      - A new copula: copula-plugins.md
      - A tour of the code: code-tour.md
      - Architecture: architecture.md
      - Contributing: contributing.md
