# A tagged photon beam, with accidental tags subtracted in every fit. Give it your own file and
# column names:
#   qfactor run configs/accidentals.yaml --input my_events.root

input:
  files: tagged.root
  # Bunches are 4 ns apart. Keep the prompt one and two on either side...
  select: abs(dt_rf) < 10
  # ...which together stand for the accidentals under the prompt one.
  weight: "where(abs(dt_rf) < 2, 1, -0.25)"

reference: {column: m3pi, range: [0.68, 0.88]}

neighbours:
  # Sideband events count towards n_c but take information away, so be generous.
  n_c: 300
  coordinates:
    - {column: cos_theta, scale: 2}
    - {column: phi, period: 2*pi, scale: 2*pi}

signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: 0.005}
background: {shape: polynomial, degree: 1}

# Fill histograms with Q_weighted, which is Q times the weight above. Q alone leaves it out.
output:
  file: ../results/accidentals_q.root
