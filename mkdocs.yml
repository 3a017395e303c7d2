site_name: jaxepi
site_description: Compartmental epidemic models in JAX, with simulation, Bayesian inference and forecasts
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # The site asks nothing of the network.
  icon: { logo: material/chart-bell-curve }
  palette: { primary: blue grey, accent: blue }
  features: [content.code.copy, navigation.footer, search.highlight]
extra_css: [site/style.css]
extra:
  generator: false
  polyfills: [site/iframe-worker.js]  # Without one of this name, the offline plugin links to a CDN.

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # The source is read, and never imported.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

not_in_nav: |
  /benchmarks/
  /inference/
  /docs/
  /fits/
  /tests/
  /jaxepi/
  /CITATION.cff.md
  /LICENSE.md

nav:
  - Home: index.md
  - Start in ten minutes: start.md
  - Coming from another tool: other-tools.md
  - Tutorials:
      - A model of your own: notebooks/1-your-own-model.md
      - From weekly counts to a forecast: forecast-tutorial.md
      - HIV in South Africa: notebooks/2-south-africa.md
      - Stochastic ensembles: notebooks/3-ensembles.md
      - Sensitivity and interventions: notebooks/5-sensitivity-and-interventions.md
      - Proving extinction: notebooks/4-certificates.md
  - Build a model:
      - declaring.md
      - structure.md
      - triggers.md
      - sbml.md
  - Simulate and analyse:
      - engines.md
      - ensembles.md
      - analysis.md
      - sensitivity.md
      - interventions.md
      - scaling.md
  - Fit and forecast:
      - data.md
      - fitting.md
      - report.md
      - priors.md
      - Delays and other reporting effects: reporting.md
      - forecasting.md
      - process-noise.md
      - iterated-filtering.md
  - Models and studies:
      - gallery.md
      - models/sir.md
      - models/hiv-stages.md
      - models/hiv-behaviour.md
      - models/hiv-two-sex.md
      - models/hiv-risk-groups.md
      - models/hiv-regions.md
      - models/tb-immigration.md
      - published-models.md
      - Reproducing the papers: models/README.md
      - studies.md
      - hiv-countries.md
  - Reference:
      - reference.md
      - command-line.md
      - study-file.md
      - study-models.md
      - limits.md
  - Methods and benchmarks:
      - benchmarks.md
      - random.md
      - certificates.md
  - The project:
      - CHANGELOG.md
      - architecture.md
      - CONTRIBUTING.md
