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
  - Guides:
      - Installing: installing.md
      - Frequency and severity: margins.md
      - Heavy tails and extra zeros: families.md
      - Tariffs that learn: learning.md
      - Checks and tests: checks.md
      - Several perils: dependence.md
      - Pricing contracts: pricing.md
      - Experience rating: across.md
      - Portfolio risk: portfolio.md
      - Columns and files: data.md
      - Configuration and the command: configuration.md
      - Large data: large-data.md
      - Plugins: plugins.md
      - A new copula: copula-plugins.md
      - From R and statsmodels: translation.md
  - Reference:
      - Interface: reference.md
      - Method and limits: method.md
      - Saved models: saved-models.md
      - Speed: speed.md
      - The papers, reproduced: papers.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
