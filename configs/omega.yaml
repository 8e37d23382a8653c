# The paper's example: ω → π⁺π⁻π⁰ over a background that no cut removes.
# Paths are relative to this file. The sample is `qfactor toy sample_data/omega.root`.

input:
  files: ../sample_data/omega.root

# The coordinate in which the shapes of signal and background are known. Events outside the
# range keep their row in the output, with weight 0.
reference: {column: m3pi, range: [0.68, 0.88]}

neighbours:
  # Events in each fit. More gives steadier fits, but blurs the coordinates.
  n_c: 100
  # The variables to be studied afterwards. Each difference is divided by its scale.
  # Adding `period: 2*pi` to phi would join its two ends; the paper leaves them apart.
  coordinates:
    - {column: cos_theta, scale: 2}
    - {column: phi, scale: 2*pi}

# width is the ω's full natural width and sigma the detector's resolution, in GeV.
signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: 0.005}
background: {shape: polynomial, degree: 1}

output:
  file: ../results/omega_q.root
