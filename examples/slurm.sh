#!/usr/bin/env bash
# A run that outlasts the queue's time limit. Submit from the checkout: sbatch examples/slurm.sh
#SBATCH --job-name=apm-fem
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

out=${OUT:-run-$SLURM_JOB_ID}
# Ten minutes under the limit leave time for the checkpoint.
job=(--ranks "$SLURM_NTASKS" --max-wall "${MAX_WALL:-13800}")

if [ -e "$out/run.json" ]; then
  "${APM_FEM:-.venv/bin/apm-fem}" resume "$out" "${job[@]}"
else
  "${APM_FEM:-.venv/bin/apm-fem}" run "${CASE:-examples/band.toml}" --out "$out" "${job[@]}"
fi
code=$?

# 3 means stopped early and resumable.
[ "$code" -ne 3 ] || scontrol requeue "$SLURM_JOB_ID"
exit "$code"
