# The paper's example with a floating resolution and bootstrap replicas, set up for a farm:
#
#   qfactor submit configs/omega-farm.yaml --to slurm --chunks 8 --wait
#
# Add --dry-run in place of --wait to read the job files first. `qfactor run` ignores `farm`.

input:
  files: ../sample_data/omega.root
reference: {column: m3pi, range: [0.68, 0.88]}
neighbours:
  n_c: 200
  coordinates:
    - {column: cos_theta, scale: 2}
    - {column: phi, scale: 2*pi}
signal:
  shape: voigtian
  mean: 0.78256
  width: 0.00844
  sigma: {start: 0.005, min: 0.001, max: 0.02}
background: {shape: polynomial, degree: 1}
fit: {bootstrap: 20}
output:
  # On Slurm, and on HTCondor without transfer, the nodes must be able to write here.
  file: ../results/omega_farm_q.root

farm:
  # For each job. A chunk uses one core. Without `memory`, `submit` estimates it.
  memory: 2G
  time: 1h
  max_running: 50
  # Preparing holds the whole sample in memory.
  prepare: {memory: 8G}
  # Bash lines that each job runs first.
  # setup: [module load python/3.12]

  slurm:
    # Any long option of sbatch.
    directives:
      comment: omega Q-factors
      # partition: production
      # account: gluex

  htcondor:
    # Set this where the nodes share no file system with the submit host.
    transfer: false
    retries: 2
    # Any submit command. Text in a ClassAd needs double quotes of its own.
    directives:
      request_disk: 2G
      # +JobFlavour: '"longlunch"'
