# γp → π⁰η p, with both γγ masses fitted at once. Give it your own file and column names:
#   qfactor run configs/two_masses.yaml --input my_events.root

input:
  files: pi0_eta.root

reference:
  - {column: m_pi0, range: [0.085, 0.185]}
  - {column: m_eta, range: [0.35, 0.75]}

neighbours:
  n_c: 400
  scale: std
  coordinates:
    - cos_theta_gj
    - {column: phi_gj, period: 2*pi}

# The factors of a product follow the order of the references. A `gaussian2d` would allow for a
# correlation between the two masses.
signal:
  shape: product
  factors:
    - &pi0 {shape: gaussian, mean: 0.135, sigma: 0.007}
    - shape: gaussian
      mean: 0.548
      sigma: {start: 0.02, min: 0.01, max: 0.04}   # written as fit_signal_sigma_y

# Each component has its own yield in each neighbourhood.
background:
  - name: smooth
    shape: product
    factors: [{shape: polynomial, degree: 1}, {shape: polynomial, degree: 1}]
  - name: real_pi0   # a true π⁰ beside two unrelated photons
    shape: product
    factors: [*pi0, {shape: polynomial, degree: 1}]

output:
  file: ../results/two_masses_q.root
