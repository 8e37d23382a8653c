# Shapes that are unknown and may drift across the sample. Start from this config for real data.

input:
  files: ../sample_data/omega.root

reference: {column: m3pi, range: [0.68, 0.88]}

neighbours:
  n_c: 200
  coordinates:
    - cos_theta
    - {column: phi, period: 2*pi}

# A smooth parameter is a function of the coordinates, fitted once to the whole sample. The data
# decide how much it varies. In this sample nothing drifts, so the mean comes out as a constant.
signal:
  shape: voigtian
  width: 0.00844
  mean: {start: 0.78, min: 0.77, max: 0.795, fit: smooth}
  # If you know what sets the resolution, name it. That drift is then always fitted, however small.
  sigma: {start: 0.008, min: 0.001, max: 0.02, fit: smooth, varies_with: abs(cos_theta)}

# The terms of a polynomial have their own yields in every neighbourhood, so it needs no setting.
background: {shape: polynomial, degree: 1}

output:
  file: ../results/smooth_shapes_q.root
