#!/usr/bin/env bash
# A job that checkpoints before its time limit and requeues itself until it is done.
#
#   sbatch [--ntasks=64 --time=4:00:00] run/job.slurm run CONFIG --out DIR [--set KEY=VALUE]...
#
# `serve` and `fit` work in place of `run`. Set IPF to the program if it is not on PATH, and LAUNCH="srun --mpi=pmix"
# to use srun. The signal's lead, 120 seconds, must cover one observation and one checkpoint.
#SBATCH --job-name=ipf
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# module load gcc openmpi hdf5

read -ra launch <<<"${LAUNCH:-mpirun}"
echo "Starting after ${SLURM_RESTART_COUNT:-0} restart(s): $*"

# Only this shell gets the signal, and a shell runs its traps only while it is in `wait`.
"${launch[@]}" "${IPF:-ipf}" "$@" --resume &
launcher=$!
trap 'interrupted=true; kill -USR1 "$launcher"' USR1
interrupted=true
while $interrupted; do
  interrupted=false
  wait "$launcher"
  status=$?
done

if ((status == 75)); then
  echo "Stopped with a checkpoint; requeueing."
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
