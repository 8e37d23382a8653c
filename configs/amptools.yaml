# A file that AmpTools' ROOTDataReader reads as it is: the input's tree with a Weight branch added.
# The input must be in that reader's layout: NumFinalState, {E,Px,Py,Pz}_FinalState and
# {E,Px,Py,Pz}_Beam. Here the final state is p π⁺ π⁻ π⁰, in this order.
#
#   qfactor run configs/amptools.yaml --input data.root --output data_weighted.root

input:
  tree: kin
  # If the input has its own Weight, such as one for accidentals, see the note under output.

define:
  beam: PxPyPzE(Px_Beam, Py_Beam, Pz_Beam, E_Beam)
  # The arrays give a list of four-vectors in each row.
  final: PxPyPzE(Px_FinalState, Py_FinalState, Pz_FinalState, E_FinalState)
  recoil: final[0]
  omega: final[1] + final[2] + final[3]
  decay: helicity(decay_normal(final[1], final[2], omega), omega, recoil, beam)

reference: {column: omega.M(), range: [0.68, 0.88]}

neighbours:
  n_c: 100
  # The coordinates must cover all that the amplitudes depend on.
  coordinates:
    - recoil.E()  # it fixes t
    - {column: recoil.Phi(), period: 2*pi}  # the production plane, for a polarised beam
    - decay.CosTheta()
    - {column: decay.Phi(), period: 2*pi}

signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: 0.005}
background: {shape: polynomial, degree: 1}

# The reader takes no friends, and says nothing if Weight is absent or is not a float32.
# To replace the input's own Weight by its product with Q, set `weight: Weight` under input, and
# here `drop: Weight` and `rename: {Q_weighted: Weight}`.
output:
  file: ../results/amptools.root
  mode: copy
  tree: kin
  rename: {Q: Weight}
  dtype: float32
  # One weight of 0 would make AmpTools' likelihood NaN. Negative weights are fine.
  select: Weight != 0
