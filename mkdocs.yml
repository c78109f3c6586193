site_name: deepfid
# Pages are plain files, so the site also opens from disk.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: mkdocs
  highlightjs: false  # It would come from a remote host.

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 100
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Start here: index.md
  - How to:
      - Curves and columns: fitting.md
      - Regression: regression.md
      - Counts, lifetimes and limits: counts.md
      - Grades, zeros, entry and series: responses.md
      - Groups: groups.md
      - A drug: drug.md
      - An outbreak: outbreak.md
      - Reading off and comparing: curves.md
      - Which route for a simulator: black-boxes.md
      - Simulators: simulators.md
      - Bands, predictions and limits: limits.md
      - Planning a study: planning.md
      - Coverage studies: coverage.md
      - Runs and sweeps: runs.md
      - Your own network or loss: own-networks.md
  - Reference:
      - Data files: files.md
      - Results: results.md
      - Warnings and errors: warnings.md
      - Python API: api.md
  - Method:
      - Methods: methods.md
      - Calibrated intervals: calibration.md
      - Encoders: encoders.md
      - Architecture: architecture.md
  - Evidence:
      - The paper: paper.md
      - Comparison: comparison.md
      - Coverage of simulators: simulator-studies.md
      - Performance: performance.md
