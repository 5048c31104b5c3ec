#!/usr/bin/env bash
# Runs, stops and resumes one job on two hosts: network namespaces with their own names, temporary
# folders and caches, which share the working folder and talk over TCP. The job is started from a
# third, as from a login node. tests/validation/test_cluster.py checks what this leaves.
source "$(dirname "$0")/sandbox.sh"
needs util-linux nsenter
enter_sandbox
"$APM_FEM" info | grep -q MPICH || skip "the trial starts its hosts through MPICH's launcher"

hostname login
mount -t tmpfs none /run
mkdir /run/own
printf '127.0.0.1 localhost\n10.0.0.1 login\n10.0.0.2 host2\n10.0.0.3 host3\n' >/run/hosts
mount --bind /run/hosts /etc/hosts
ip link add switch type bridge || skip "this kernel has no network bridges"
ip address add 10.0.0.1/24 dev switch
ip link set switch up

# What ssh would do. The launcher puts options before the host's name.
cat >remote <<'REMOTE'
#!/usr/bin/env bash
while [[ $1 = -* ]]; do shift; done
exec nsenter --target "$(cat "/run/$1")" --net --uts --ipc --mount --wd="$PWD" sh -c "${*:2}"
REMOTE
chmod +x remote
for number in 2 3; do
  host=host$number
  unshare --net --uts --ipc --mount sh -c "hostname $host && mount -t tmpfs none /run/own &&
    mount -t tmpfs none /dev/shm && echo \$\$ >/run/$host && exec sleep infinity" &
  await test -s "/run/$host"
  ip link add "to-$host" type veth peer name eth0 netns "$(cat "/run/$host")"
  ip link set "to-$host" master switch up
  ./remote "$host" "ip address add 10.0.0.$number/24 dev eth0; ip link set eth0 up; ip link set lo up"
done

printf 'host2:1\nhost3:1\n' >hosts
export HYDRA_HOST_FILE=$PWD/hosts HYDRA_LAUNCHER=ssh HYDRA_LAUNCHER_EXEC=$PWD/remote
export TMPDIR=/run/own XDG_CACHE_HOME=/run/own/cache FI_PROVIDER=tcp
case=(--L 12 --N 12 --rtol 1e-12 --every 1 --quiet --ranks 2)

"$APM_FEM" run "${case[@]}" --tmax 1e6 --out equations &
await has_frames equations 2
kill -TERM $!
wait $! || [ $? = 3 ] || fail "the stop did not end with the exit code 3"
cp equations/summary.json stopped.json
"$APM_FEM" resume equations --tmax $(($(find equations/frames -name '*.npy' | wc -l) + 2)) --quiet --ranks 2
"$APM_FEM" mc --L 8 --tmax 5 --replicas 2 --quiet --ranks 2 --out lattice

for host in host2 host3; do
  ./remote "$host" "ls /run/own/cache/apm_fem" >"$host.cache"
  ./remote "$host" "ip -json -statistics link show eth0" >"$host.json"
done
