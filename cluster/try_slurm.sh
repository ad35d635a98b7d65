#!/usr/bin/env bash
# Runs a study through a real single-node SLURM, cancels a worker's job midway, and compares the
# store with that of a local run. Run it as root, with `covsel` and its `python` on the PATH:
#
#     apt-get install slurm-wlm munge iproute2
#     sudo env PATH="$PATH" cluster/try_slurm.sh
#
# Everything lives in a temporary folder and in a network namespace that has only loopback, so no
# port is open to anyone else and an existing SLURM is not touched.
set -euo pipefail
if [ "${1:-}" != inside ]; then exec unshare --net -- "$0" inside; fi
ip link set lo up
# SLURM resolves names with AI_ADDRCONFIG, which finds nothing if 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

here=$(cd "$(dirname "$0")" && pwd)
folder=$(mktemp -d)
daemons=()
finish() {
    status=$?
    [ $status = 0 ] || tail -n 15 "$folder"/*.log "$folder"/covsel-jobs/* || true
    timeout 10 scancel --user=root && await 60 queue_is_empty || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$folder"
    exit $status
}
trap finish EXIT
cd "$folder"
chmod 755 .
mkdir state spool

# Waits up to $1 seconds for a command to succeed.
await() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        [ $SECONDS -lt $deadline ] || { echo "Timed out waiting for: $*" >&2; return 1; }
        sleep 2
    done
}

queue_is_empty() { [ -z "$(squeue --noheader)" ]; }

export SLURM_CONF=$folder/slurm.conf
cat >slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=trial Nodes=ALL Default=YES State=UP
CONF
mungekey --create --keyfile="$folder/munge.key"
munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed" 2>munge.log &
daemons+=($!)
await 10 test -S munge.socket
slurmctld -D >slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D >slurmd.log 2>&1 &
daemons+=($!)
node_is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
await 60 node_is_idle
sinfo --version

cat >queue.toml <<QUEUE
system = "slurm"
jobs = 2
walltime = "00:30:00"
host = "127.0.0.1"
QUEUE
study=(quick --scenario 'mixed-*' --replicates "${REPLICATES:-1500}" --quiet)
sbatch "$here/driver.sbatch" "${study[@]}" --store queued.zarr --cluster queue.toml

workers() { squeue --noheader --name=covsel --states=RUNNING --format=%i; }
under_way() { covsel status queued.zarr 2>/dev/null | grep -E '^[1-9][0-9,]{2,} of'; }
await 600 under_way
victim=$(workers | head -n 1)
scancel "$victim"
echo "Cancelled job $victim."
replaced() { [ "$(workers | grep -cvx "$victim")" = 2 ]; }
await 120 replaced
echo "Now running: $(workers | xargs)."

await 1500 queue_is_empty
echo "The driver has ended, and left no job behind."
grep -h -m 1 -o 'Registered to: *tls://127.0.0.1' covsel-jobs/*.err

covsel run "${study[@]}" --store local.zarr
python - <<'PYTHON'
import xarray

queued, local = (
    xarray.open_zarr(name, consolidated=False).drop_vars(["seconds", "selection_seconds"]).load()
    for name in ("queued.zarr", "local.zarr")
)
assert queued.equals(local) and queued["status"].min() == 0
print(f"All {int((queued['status'] == 1).sum()):,} estimates equal those of the local run.")
PYTHON
