#!/usr/bin/env bash
# Takes examples/slurm.sh through a time limit, a requeue and a scancel, on a one-node Slurm of its
# own. Then tries srun. tests/validation/test_cluster.py checks what this leaves.
source "$(dirname "$0")/sandbox.sh"
needs "slurmctld, slurmd and slurm-client" slurmctld slurmd sbatch
needs munge munged
needs bsdutils script
enter_sandbox

hostname localhost
# Slurm and Open MPI both want an interface besides the loopback. This one leads nowhere.
ip link add spare type veth peer name end || skip "this kernel has no virtual interfaces"
ip address add 10.0.0.1/24 dev spare
ip link set end up
ip link set spare up
state=$PWD/slurm
mkdir -p "$state"/{controller,node}
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=/run/slurmd
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
mount -t tmpfs none /run
mkdir /run/slurmd
(umask 077; head -c 128 /dev/urandom >/run/munge.key)
munged --foreground --force --key-file=/run/munge.key --socket=/run/munge.socket \
  --pid-file=/run/munge.pid --seed-file=/run/munge.seed 2>"$state/munge.log" &
await test -S /run/munge.socket
slurmctld -D >"$state/controller.log" 2>&1 &
slurmd -D -N localhost >"$state/node.log" 2>&1 &
is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
await is_idle

printf 'L = 12\nN = 12\ntmax = 1e9\nevery = 200\nseries_every = 200\n' >case.toml
"$APM_FEM" run case.toml --tmax 1 --quiet --out compiled >/dev/null  # so that it steps before the warning
# A minute is the shortest limit. Slurm looks every 30 s, and so warns after 20 to 50 s.
job=$(CASE=case.toml OUT=batch sbatch --parsable --ntasks=2 --time=1 --signal=B:USR1@10 \
  --output=batch.log "$root/examples/slurm.sh")
job_shows() { scontrol show job "$job" | grep -q "$1"; }
await job_shows Restarts=1
cp batch/summary.json at_the_limit.json
await has_frames batch "$(find batch/frames -name '*.npy' | wc -l)"
scancel "$job"
await job_shows JobState=CANCELLED
await is_idle
scontrol show job "$job" >job.txt

small=(--L 8 --tmax 1 --quiet)
# Debian's Open MPI is not built for pmi2, and does not start at all under a plain srun.
if "$APM_FEM" info | grep -q MPICH; then
  srun -n 2 --mpi=pmi2 "$APM_FEM" mc "${small[@]}" --replicas 2 --out pmi2
  srun -n 2 "$APM_FEM" mc "${small[@]}" --out copies 2>copies.log && fail "two copies were let run"
  srun -n 2 bash -c '"$0" mc "$@" --ranks 1 --out "task$SLURM_PROCID"' "$APM_FEM" "${small[@]}"
fi
cat >typed.sh <<TYPED
"$APM_FEM" run ${small[*]} --N 8 --out shell1 && "$APM_FEM" run ${small[*]} --N 8 --ranks 2 --out shell2
TYPED
timeout 120 script --quiet --return --command \
  "srun -n 2 --mpi=pmi2 --pty bash -c '[ -t 0 ] || exit 0; . typed.sh'" shell.log
