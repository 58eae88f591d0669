site_name: nnlsfast
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false, warnings: false }
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials: [astronomy.md, microscopy.md, napari.md, varying.md, views.md]
  - Guide: [deconvolution.md, sources.md, command-line.md, tiled.md, nnls.md, methods.md, extending.md, cuda.md, limits.md]
  - Evidence: [performance.md, papers.md]
  - api.md
  - Developing: [architecture.md, development.md]
