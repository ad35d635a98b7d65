#!/usr/bin/env bash
# The driver as a SLURM job of its own, for sites that end long processes on the login node:
#
#     sbatch driver.sbatch paper --cluster slurm.toml
#
# Submit it where `covsel` is on the PATH. If it runs out of time, submit it again: it carries on.
# For PBS, SGE or LSF, replace the #SBATCH lines with that system's.

#SBATCH --job-name=covsel-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --output=covsel-driver-%j.log

# With exec, SLURM's signal reaches covsel, which saves its results and cancels its jobs.
exec covsel run "$@"
