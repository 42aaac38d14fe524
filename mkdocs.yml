site_name: hdlss
site_description: Statistics for wide data
theme:
  name: readthedocs
nav:
  - Start: index.md
  - Which method do I want?: choosing.md
  - Methods:
      - decompositions.md
      - spike-counts.md
      - new-samples.md
      - studies.md
      - missing-values.md
      - clustering.md
      - intervals.md
      - manova.md
      - mean-tests.md
  - Data and tools:
      - backends.md
      - storage.md
      - Names and tables: data-frames.md
      - genotypes.md
      - networks.md
      - scikit-learn.md
      - plots.md
      - saving.md
  - Evidence:
      - speed.md
      - papers.md
  - limits.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            force_inspection: true  # the shared arguments are filled in on import
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
            separate_signature: true
