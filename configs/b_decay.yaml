# A B decay with a resolution for each candidate, two widths and a vetoed window. Give it your own
# file and column names:
#   qfactor run configs/b_decay.yaml --input my_events.root

input:
  files: candidates.root
  # Several candidates from one collision are not independent, and the errors must know that.
  event: [run, event]

reference:
  column: mass
  range: [5.1, 5.6]
  # The Bs lies here. Its candidates get status 4, and the shapes are normalised over the rest.
  exclude: [[5.345, 5.39]]

neighbours:
  n_c: 200
  # Signal and background differ in their mass errors, so Q needs that column as a coordinate.
  coordinates: [q2, mass_error]

parameters:
  # The true resolution over the one that the vertex fit reports.
  k: {start: 1, min: 0.5, max: 2, fit: global}

# A sum is one component with one yield. Every part but the last has its share of the events.
signal:
  shape: sum
  parts:
    - name: core
      shape: gaussian
      mean: 5.2797
      sigma: k * mass_error
      fraction: {start: 0.7, min: 0.3, max: 1, fit: global}
    - {shape: gaussian, mean: 5.2797, sigma: 2.5 * k * mass_error}

background:
  shape: exponential
  slope: {start: -1, min: -15, max: 5, fit: smooth}

output:
  file: ../results/b_decay_q.root
