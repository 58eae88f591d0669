name: nnlsfast
display_name: nnlsfast
contributions:
  commands:
    - id: nnlsfast.deconvolve
      title: Deconvolve an image
      python_name: nnlsfast._napari.widget:Deconvolve
  widgets:
    - command: nnlsfast.deconvolve
      display_name: Deconvolve
