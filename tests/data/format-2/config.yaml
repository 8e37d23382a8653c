input: {files: events.parquet, select: extra < 1, weight: "where(phi > 2.5, -0.25, 1)"}
reference: {column: m3pi, range: [0.68, 0.88]}
neighbors:
  n_c: 40
  coordinates: [cos_theta, {column: phi, period: 2*pi}]
signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: {start: 0.005, min: 1e-3, max: 0.02}}
background: {shape: polynomial, degree: 1}
fit: {bootstrap: 3, seed: 5}
output: {file: q.root, rename: {Q: Weight}, prefix: qf_}
