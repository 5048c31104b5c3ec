# Sourced by the trials. Starts the script anew in namespaces of its own: there it has no network
# but a loopback, and all its processes, mounts and interfaces end with it.
# A trial writes to the working folder, and exits with 77 where it cannot run.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export APM_FEM=${APM_FEM:-$root/.venv/bin/apm-fem} PATH=$PATH:/usr/sbin:/sbin

skip() { echo "$*"; exit 77; }
fail() { echo "failed: $*" >&2; exit 1; }

needs() {
  local package=$1 program
  for program in "${@:2}"; do
    command -v "$program" >/dev/null || skip "$program is missing: install Debian's $package"
  done
}

# Until the command succeeds, for at most three minutes.
await() {
  local deadline=$((SECONDS + 180))
  until "$@" >/dev/null 2>&1; do
    [ "$SECONDS" -lt "$deadline" ] || fail "waited in vain for: $*"
    sleep 0.2
  done
}

# Whether the run $1 has more than $2 frames.
has_frames() { [ "$(find "$1/frames" -name '*.npy' | wc -l)" -gt "$2" ]; }

enter_sandbox() {
  local unshare=(setpriv --pdeathsig KILL unshare --net --uts --ipc --pid --mount-proc --fork --kill-child)
  needs util-linux setpriv unshare
  needs iproute2 ip
  if [ "$$" != 1 ]; then
    "${unshare[@]}" true 2>/dev/null || skip "making namespaces needs root"
    exec "${unshare[@]}" bash "$0"
  fi
  ip link set lo up
}
