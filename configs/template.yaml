# The signal's shape from simulation, corrected to the data. Give it your own files:
#   qfactor run configs/template.yaml --input my_events.root --set signal.files=my_shapes.root:h_mass

input:
  files: ../sample_data/omega.root

reference: {column: m3pi, range: [0.68, 0.88]}

neighbours:
  n_c: 200
  coordinates:
    - cos_theta
    - {column: phi, period: 2*pi}

# Simulation seldom has the mass scale quite right, and its resolution is usually too good.
parameters:
  offset: {start: 0, min: -0.01, max: 0.01, fit: global}
  blur: {start: 0.002, min: 0, max: 0.01, fit: global}

signal:
  shape: template
  # A TH1, or a file of simulated events. It should reach beyond the range on both sides, since a
  # shift or a smear brings events in from there.
  files: shapes.root:h_mass
  shift: offset
  smear: blur

background: {shape: polynomial, degree: 1}

output:
  file: ../results/template_q.root
