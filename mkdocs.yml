site_name: hdlss
site_description: Statistics for wide data
theme:
  name: material
  font: false  # no request leaves the site
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
exclude_docs: "*.py*"
extra_css: [style.css]
nav:
  - Studies:
      - Gene expression: index.md
      - Ancestry: ancestry.md
      - A network: networks.md
  - Guides:
      - choosing.md
      - coming-from.md
      - studies.md
      - data-frames.md
      - formulas.md
      - decompositions.md
      - intervals.md
      - manova.md
      - read-counts.md
      - mean-tests.md
      - new-samples.md
      - genotypes.md
      - training.md
      - backends.md
      - storage.md
      - plots.md
      - upgrading.md
  - Methods:
      - methods/notation.md
      - methods/components.md
      - methods/intervals.md
      - methods/noise.md
      - methods/manova.md
      - methods/features.md
      - methods/sets.md
      - methods/prediction.md
      - methods/comparisons.md
      - methods/genotypes.md
  - Reference:
      - api/conventions.md
      - api/decompositions.md
      - api/tests.md
      - api/inputs.md
      - api/tools.md
      - api/warnings.md
      - api/internals.md
      - api/format.md
  - Evidence:
      - evidence/estimates.md
      - evidence/tests.md
      - evidence/prediction.md
      - evidence/embeddings.md
      - evidence/speed.md
      - evidence/devices.md
      - evidence/papers.md
      - evidence/limits.md
      - references.md
validation:
  omitted_files: warn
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
          paths: [., backends]
          options:
            force_inspection: true  # the shared arguments are filled in on import
            extensions: [docs/plain_defaults.py]
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
