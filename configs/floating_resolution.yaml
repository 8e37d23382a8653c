# A resolution that may change from place to place, over a curved background.

input:
  files: ../sample_data/omega.root

reference: {column: m3pi, range: [0.68, 0.88]}

neighbours:
  # Five free numbers in each fit need more events than the three of omega.yaml.
  n_c: 200
  coordinates:
    - {column: cos_theta, scale: 2}
    - {column: phi, period: 2*pi, scale: 2*pi}

signal:
  shape: voigtian
  mean: 0.78256
  width: 0.00844
  # Fitted in each neighbourhood, and written as fit_signal_sigma. Keep min well above zero, or a
  # needle of a peak can settle on a few events. With `fit: global` added, one value is fitted to
  # the whole sample instead, which is faster and steadier.
  sigma: {start: 0.005, min: 0.001, max: 0.02}

background: {shape: polynomial, degree: 2}

output:
  file: ../results/floating_resolution_q.root
