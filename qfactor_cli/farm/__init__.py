"""Handing the steps of a job to Slurm or HTCondor, and following them."""
