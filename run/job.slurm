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

# Preemption sends TERM to every process, and mpirun would then kill its ranks before they had written a checkpoint.
# Where env can, it blocks that signal for the launcher alone. The variable makes the daemons on other nodes wait.
if [[ ${launch[0]} != *srun ]] && env --block-signal=TERM true 2>/dev/null; then
  launch=(env --block-signal=TERM "${launch[@]}")
fi
if ((${SLURM_JOB_NUM_NODES:-1} > 1)); then export OMPI_MCA_odls_base_sigkill_timeout=${OMPI_MCA_odls_base_sigkill_timeout:-25}; fi

# Only this shell gets USR1, and a shell runs its traps only while it is in `wait`.
"${launch[@]}" "${IPF:-ipf}" "$@" --resume &
launcher=$!
terminated=false
trap 'interrupted=true; kill -USR1 "$launcher"' USR1
trap 'interrupted=true; terminated=true; kill -USR1 "$launcher"' TERM
interrupted=true
while $interrupted; do
  interrupted=false
  wait "$launcher"
  status=$?
done

# After TERM it is for SLURM to say whether the job runs again: a preempted one does, and a cancelled one must not.
if ((status == 75)) && ! $terminated; then
  echo "Stopped with a checkpoint; requeueing."
  # One task of an array has the id of the whole array, which would name them all.
  job=$SLURM_JOB_ID
  if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi
  scontrol requeue "$job"
fi
exit "$status"
