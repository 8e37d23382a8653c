# The paper's analysis of γp → pω, from nothing but the measured four-vectors.
#
#   qfactor toy --four-vectors events.root
#   qfactor run configs/four_vectors.yaml --input events.root
#   qfactor hist configs/four_vectors.yaml lambda --input events.root --weight sQ
#
# The columns pip_px, pip_py, pip_pz and pip_E make the four-vector pip, and likewise for pim, pi0,
# beam and recoil.

define:
  omega: pip + pim + pi0
  mass: omega.M()
  # The normal to the three pions' plane, in the ω's rest frame.
  normal: decay_normal(pip, pim, omega)
  # The same vector in the helicity axes. gottfried_jackson takes the same arguments.
  decay: helicity(normal, omega, recoil, beam)
  cos_decay: decay.CosTheta()
  phi_decay: decay.Phi()
  # The ω's direction in the centre-of-mass frame. The beam runs along z.
  cos_production: in_rest_frame(omega, omega + recoil).CosTheta()
  # The Dalitz variable, from 0 at the plot's edge to 1 at its centre. The divisor is the largest
  # value that normal.Mag2() takes at this mass, so that lambda does not follow the mass.
  pion_mass: 0.138
  lambda: normal.Mag2() / (0.75 * (mass^2 / 9 - pion_mass^2)^2)

reference: {column: mass, range: [0.68, 0.88]}

neighbours:
  n_c: 100
  # With only the first two, the weights are those of omega.yaml.
  coordinates:
    - {column: cos_decay, scale: 2}
    - {column: phi_decay, scale: 2*pi}
    - {column: cos_production, scale: 2}
    - {column: lambda, scale: 1}

signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: 0.005}
background: {shape: polynomial, degree: 1}

output:
  file: ../results/four_vectors_q.root
