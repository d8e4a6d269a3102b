#!/usr/bin/env bash
# Measures weak scaling: the same particles on each rank, on 1, 2, 4, ... ranks up to the whole allocation.
#
#   sbatch --ntasks=1024 run/scaling.slurm CONFIG DIR PARTICLES_PER_RANK
#
# DIR/scaling.csv gets each run's seconds, in all and by phase. IPF and LAUNCH are as for job.slurm.
#SBATCH --job-name=ipf-scaling
#SBATCH --time=1:00:00
set -euo pipefail

config=$1 folder=$2 each=$3
read -ra launch <<<"${LAUNCH:-mpirun}"
mkdir -p "$folder"
echo ranks,seconds,imbalance,solve,wait,gather,plan,migrate,write >"$folder/scaling.csv"
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
  "${launch[@]}" -n "$ranks" "${IPF:-ipf}" run "$config" --out "$folder/$ranks" --quiet --set "filter.particles=$((each * ranks))"
  python3 -c 'import json, sys
run = json.load(sys.stdin)
print(run["ranks"], run["seconds"], run["imbalance"], *(phase["max"] for phase in run["phases"].values()), sep=",")' \
    <"$folder/$ranks/summary.json" >>"$folder/scaling.csv"
done
cat "$folder/scaling.csv"
