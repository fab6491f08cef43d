signals:
  PartialEELSSpectrum:
    signal_type: PartialEELS
    signal_dimension: 1
    dtype: real
    lazy: False
    module: eels_inpaint.signals
  LazyPartialEELSSpectrum:
    signal_type: PartialEELS
    signal_dimension: 1
    dtype: real
    lazy: True
    module: eels_inpaint.signals
GUI:
  toolkeys:
    - eels_inpaint.Panel
  widgets:
    ipywidgets:
      eels_inpaint.Panel:
        module: eels_inpaint._apps.panel.widgets
        function: build_panel
