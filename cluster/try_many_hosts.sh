#!/usr/bin/env bash
# Runs a million replicates on eight hosts, over TLS, while it kills workers and their processes, and
# compares the store with that of a local run. Run it as root, with `covsel` and its `python` on the
# PATH:
#
#     apt-get install iproute2 procps
#     sudo env PATH="$PATH" cluster/try_many_hosts.sh [REPLICATES] [HOSTS]
#
# A stand-in for sbatch gives each job a network namespace of its own, with one cable to a switch on
# the driver's host and no way out. They all vanish with this script.
set -euo pipefail
if [ "${1:-}" != inside ]; then exec unshare --net --mount -- "$0" inside "$@"; fi
. "$(dirname "$0")/trial.sh"
replicates=${2:-1000000} hosts=${3:-8}

mount -t tmpfs none /run # so that the hosts' names are seen only from here
ip link add cable type bridge
ip address add 10.77.0.1/24 dev cable
ip link set lo up
ip link set cable up
clean_up() { for job in $(bin/squeue); do ip netns pids "job$job" | xargs -r kill -KILL; done; }

mkdir bin
cat >bin/sbatch <<'SBATCH'
#!/usr/bin/env bash
set -e
job=$(($(wc -l <submitted) + 1)) script=$(cat "$1")
ip netns add job$job
ip link add port$job type veth peer name cable netns job$job
ip link set port$job master cable up
ip -n job$job address add 10.77.0.$((job + 1))/24 dev cable
ip -n job$job link set lo up
ip -n job$job link set cable up
nsenter --net=/run/netns/job$job -- bash -c "$script" >covsel-jobs/covsel-$job.err 2>&1 &
echo $! >>submitted
echo $job
SBATCH
# A job's id is its line in `submitted`, which holds the process id of its worker.
cat >bin/squeue <<'SQUEUE'
#!/usr/bin/env bash
cat -n submitted | while read -r job pid; do
    if ip netns pids "job$job" | grep -qx "$pid"; then echo "$job"; fi
done
SQUEUE
printf '#!/bin/sh\nif bin/squeue | grep -qx "$1"; then kill "$(sed -n "$1p" submitted)"; fi\n' >bin/scancel
touch submitted
chmod +x bin/*
printf 'system = "slurm"\njobs = %s\ninterface = "cable"\n' "$hosts" >queue.toml
cat >study.toml <<STUDY
seed = 1
replicates = $replicates
n = 40
estimators = ["regression"]
covariates.X = "normal(0, 1)"
equations.T = "bernoulli(expit(X))"
equations.Y = "T + X + normal(0, 1)"
STUDY

covsel compile regression --quiet
SECONDS=0
PATH=$PWD/bin:$PATH covsel run study.toml --store spread.zarr --cluster queue.toml >summary.txt 2>driver.log &
driver=$!
started+=($driver)
# By the chunks, of 1,000 replicates each, since `covsel status` would take seconds at every look.
begun() { echo $((1000 * $(find spread.zarr/estimate -name 'c.*' 2>/dev/null | wc -l))); }
beyond() { kill -0 $driver || exit 1; [ "$(begun)" -ge "$1" ]; }
joined() { grep -ls 'Registered to' covsel-jobs/*.err | wc -l; }
have_joined() { [ "$(joined)" -ge "$1" ]; }
worker_of() { sed -n "$1p" submitted; }
computing() { pgrep -P "$(worker_of "$1")" -f covsel_dist.engine.child; }

# At each of the first six tenths of the run, another job or its computing process is ended.
await 600 have_joined "$hosts"
job=0
for blow in "all killed" "worker killed" "process killed" cancelled "all killed" "worker killed"; do
    job=$((job + 1))
    await 3600 beyond $((job * replicates / 10))
    await 600 computing $job >/dev/null
    case $blow in
    all*) ip netns pids job$job | xargs kill -KILL ;;
    worker*) kill -KILL "$(worker_of $job)" ;;
    process*) kill -KILL "$(computing $job)" ;;
    cancelled) bin/scancel $job ;;
    esac
    echo "Job $job: $blow, at about $(begun) replicates."
done
[ "$(begun)" -lt "$replicates" ] || { echo "The run was too short to be disturbed." >&2; exit 1; }

wait $driver
started=()
cat driver.log
echo "In $SECONDS s, $(wc -l <submitted) jobs were submitted, and $(joined) joined from hosts of their own."
have_joined $((hosts + 1))
grep -q ' left$' driver.log # its progress, although that is no terminal
hosts_are_empty() { [ -z "$(ip netns list | cut -d' ' -f1 | xargs -n 1 ip netns pids)" ]; }
await 90 hosts_are_empty
echo "The driver has ended, and left no process behind."
covsel run study.toml --store local.zarr --quiet
compare spread.zarr local.zarr
