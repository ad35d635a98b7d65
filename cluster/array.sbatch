#!/usr/bin/env bash
# A study as a SLURM job array. Set the last lines, and submit it where `covsel` is on the PATH:
#
#     sbatch --array=1-100 array.sbatch
#     covsel merge study.part-*.zarr --store study.zarr
#
# SLURM takes no index above 1,000 by default. For parts 1001 to 1500:
#
#     COVSEL_OFFSET=1000 sbatch --array=1-500 array.sbatch
#
# `merge` lists the tasks to submit again. Each carries on where it stopped.

#SBATCH --job-name=covsel
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --output=covsel-%A-%a.log

study=study.toml
parts=100 # of the whole study, also when only some are submitted again
part=$((SLURM_ARRAY_TASK_ID + 10#${COVSEL_OFFSET:-0}))
exec covsel run "$study" --part "$part/$parts" --workers "$SLURM_CPUS_PER_TASK" --quiet
