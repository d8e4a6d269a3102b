#!/usr/bin/env bash
# One run for each value of a key, in DIR/0, DIR/1, ... Each task requeues itself, as job.slurm does.
#
#   sbatch --array=0-9 run/array.slurm CONFIG DIR filter.seed                      the value is the task's index
#   sbatch --array=0-2 run/array.slurm CONFIG DIR parameters.sigma 0.1 0.2 0.4
#
# SLURM runs a copy of this file, so set JOB_SCRIPT to job.slurm unless you submit from the top of the checkout.
#SBATCH --job-name=ipf
#SBATCH --ntasks=1
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

config=$1 folder=$2 key=$3
shift 3
values=("$@")
task=$SLURM_ARRAY_TASK_ID
value=$task
if (($# > 0)); then value=${values[task]:?there are fewer values than tasks}; fi

exec "${JOB_SCRIPT:-run/job.slurm}" run "$config" --out "$folder/$task" --set "$key=$value"
