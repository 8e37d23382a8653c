# Υ(1S), Υ(2S) and Υ(3S) → μ⁺μ⁻ in one run. Give it your own file and column names:
#   qfactor run configs/three_peaks.yaml --input my_events.root
#   qfactor hist configs/three_peaks.yaml pt --input my_events.root --weight sQ --component Y2S

input:
  files: dimuons.root

reference: {column: mass, range: [8.6, 11.2]}

neighbours:
  n_c: 400
  scale: rank
  coordinates: [pt, rapidity]

# The three peaks share these, so the strong one tells the weak ones where they are and how wide.
# They are written as fit_peak and fit_resolution.
parameters:
  peak: {start: 9.45, min: 9.35, max: 9.55, fit: global}
  resolution: {start: 0.09, min: 0.03, max: 0.25, fit: smooth}

# An expression may hold one named parameter, and must be linear in it.
signal:
  - {name: Y1S, shape: gaussian, mean: peak, sigma: resolution}
  - {name: Y2S, shape: gaussian, mean: peak + 0.563, sigma: resolution * 10.023 / 9.460}
  - {name: Y3S, shape: gaussian, mean: peak + 0.895, sigma: resolution * 10.355 / 9.460}

background:
  shape: exponential
  slope: {start: 0, min: -3, max: 3, fit: smooth}

# Q and sQ are for all three together. This adds Q_Y1S, sQ_Y1S, and so on.
fit: {per_component: true}

output:
  file: ../results/three_peaks_q.root
