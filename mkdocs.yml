site_name: awarejax
strict: true
use_directory_urls: false  # so that the pages also open straight from disk
hooks: [tools/site_hooks.py]
watch: [README.md, CONTRIBUTING.md]
extra_css: [site.css]

theme:
  name: material
  font: false  # nothing is loaded from the internet
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { mode: generic, tag: div }

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - equations.md
      - own-model.md
      - time-and-delays.md
      - explorer.md
      - gallery.md
  - How to:
      - how-to/backward-bifurcation.md
      - how-to/onset-of-oscillations.md
      - how-to/lockdown.md
      - how-to/fit.md
      - how-to/which-parameter.md
      - how-to/biomodels.md
      - how-to/slurm.md
      - how-to/gpu.md
  - Reference:
      - API: api.md
      - variables.md
      - cli.md
      - sweep-files.md
      - plots.md
      - derivatives.md
      - sensitivity.md
      - stores.md
      - clusters.md
      - backends.md
      - Built-in models:
          - SIRS with awareness: models/sirs_awareness.md
          - SIS with awareness: models/sis_awareness.md
          - SIR with media: models/sir_media.md
          - Vaccination with a delay: models/vaccination_delay.md
  - Methods:
      - Equilibria and roots: methods.md
      - simulation.md
      - events.md
      - cycles.md
      - sbml.md
      - fitting.md
      - benchmarks.md
      - experiments/README.md
      - corrections.md
      - glossary.md
      - bibliography.md
  - Develop:
      - CONTRIBUTING.md
      - architecture.md
