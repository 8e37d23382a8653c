input: {files: runs, select: period < 3}
reference: {column: m3pi, range: [0.68, 0.88]}
neighbours: {n_c: 60, coordinates: [cos_theta, phi]}
signal: {shape: template, files: mc.parquet}
background: {shape: python, function: "shape.py:line"}
output: {file: "weights/{stem}.parquet"}
