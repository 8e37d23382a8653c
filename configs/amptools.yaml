# A file that AmpTools' ROOTDataReader reads as it is: the input's tree with a Weight branch added.
# The input must be in that reader's layout: NumFinalState, {E,Px,Py,Pz}_FinalState and
# {E,Px,Py,Pz}_Beam. Here the final state is p π⁺ π⁻ π⁰, in this order.
#
#   qfactor run configs/amptools.yaml --input data.root --output data_weighted.root

input:
  tree: kin
  # If the input has its own Weight, such as one for accidentals, see the note under output.

# The mass of the three pions, straight from the arrays.
reference:
  column: >-
    (PxPyPzE(Px_FinalState[1], Py_FinalState[1], Pz_FinalState[1], E_FinalState[1])
    + PxPyPzE(Px_FinalState[2], Py_FinalState[2], Pz_FinalState[2], E_FinalState[2])
    + PxPyPzE(Px_FinalState[3], Py_FinalState[3], Pz_FinalState[3], E_FinalState[3])).M()
  range: [0.68, 0.88]

neighbours:
  n_c: 100
  # These need no boost. The coordinates must cover all that the amplitudes depend on, so store the
  # decay angles as branches of the input and add them here. AmpTools ignores extra branches.
  coordinates:
    - E_Beam
    - E_FinalState[0]  # the recoil proton's energy, which fixes t
    - {column: "atan2(Py_FinalState[0], Px_FinalState[0])", period: 2*pi}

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
