# Υ(1S) → μ⁺μ⁻ in CMS open data (CMS Collaboration, CC BY 4.0). Download peakdata3.csv from
# https://github.com/cms-opendata-education/cms-jupyter-materials-english, then:
#   qfactor run configs/cms_upsilon.yaml --input peakdata3.csv

input:
  files: peakdata3.csv

reference: {column: M, range: [9.0, 9.7]}

neighbours:
  n_c: 200
  coordinates: [eta1, eta2]

# The resolution is twice as wide in the endcaps as in the barrel. To follow it, add
#   --set 'signal.sigma={start: 0.085, min: 0.03, max: 0.2}'
signal: {shape: gaussian, mean: 9.446, sigma: 0.085}
background: {shape: polynomial, degree: 1}

output:
  file: ../results/cms_upsilon_q.root
