#!/usr/bin/env bash
# A run that outlasts the queue's time limit. Submit from the checkout: sbatch examples/slurm.sh
#SBATCH --job-name=apm-fem
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# A warning ten minutes before the limit leaves time for the checkpoint.
#SBATCH --signal=B:USR1@600

out=${OUT:-run-$SLURM_JOB_ID}
task=(run "${CASE:-examples/band.toml}" --out "$out")
[ ! -e "$out/run.json" ] || task=(resume "$out")

# Slurm kills all that is left when this script ends, so it must outlive the checkpoint.
trap 'signalled=1; kill -USR1 "$run"' USR1
trap 'signalled=1 cancelled=1; kill -TERM "$run"' TERM
"${APM_FEM:-.venv/bin/apm-fem}" "${task[@]}" --ranks "$SLURM_NTASKS" ${MAX_WALL:+--max-wall "$MAX_WALL"} &
run=$! cancelled= signalled=1
while [ -n "$signalled" ]; do
  signalled=
  wait "$run"
  code=$?
done

# 3 means stopped early and resumable. After scancel it stays so; a preempted job is requeued by Slurm.
if [ "$code" -eq 3 ] && [ -z "$cancelled" ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
