#!/usr/bin/env bash
# Runs a study with the driver on one host and its workers on another, over TLS. It cuts the link
# twice, tries workers that lack the run's certificate, and compares the store with that of a local
# run. Run it as root, with `covsel` and its `python` on the PATH:
#
#     apt-get install iproute2
#     sudo env PATH="$PATH" cluster/try_two_hosts.sh
#
# The hosts are two network namespaces joined by one cable, with no way out. They share a folder, as
# a cluster's nodes do. A stand-in for sbatch starts each job on the second host.
set -euo pipefail
if [ "${1:-}" != inside ]; then exec unshare --net --mount -- "$0" inside; fi
. "$(dirname "$0")/trial.sh"

mount -t tmpfs none /run # so that the second host's name is seen only from here
ip netns add node
ip link add cable type veth peer name cable netns node
ip address add 10.77.0.1/24 dev cable
ip -n node address add 10.77.0.2/24 dev cable
for link in lo cable; do
    ip link set $link up
    ip -n node link set $link up
done
on_node() { nsenter --net=/run/netns/node -- "$@"; }
clean_up() { for job in $(bin/squeue); do bin/scancel "$job"; done; }

mkdir bin
cat >bin/sbatch <<'SBATCH'
#!/usr/bin/env bash
script=$(tee job.sh <"$1")
(
    exec >"covsel-jobs/covsel-$BASHPID.err" 2>&1
    exec nsenter --net=/run/netns/node -- bash -c "$script"
) &
echo $! | tee -a submitted
SBATCH
# The jobs that were submitted here, and still run on the second host.
printf '#!/bin/sh\nip netns pids node | grep -xFf submitted || true\n' >bin/squeue
printf '#!/bin/sh\nif bin/squeue | grep -qx "$1"; then kill "$1"; fi\n' >bin/scancel
touch submitted
chmod +x bin/*
cat >queue.toml <<QUEUE
system = "slurm"
jobs = 2
interface = "cable"
QUEUE

study=(quick --scenario 'mixed-*' --replicates "${REPLICATES:-1000}" --quiet)
PATH=$PWD/bin:$PATH covsel run "${study[@]}" --store spread.zarr --cluster queue.toml 2>driver.log &
driver=$!
started+=($driver)
finished() { covsel status spread.zarr 2>/dev/null | sed -n 's/ of .* finished\.$//p' | tr -d ,; }
beyond() { [ "$(finished)" -gt "$1" ] 2>/dev/null; }
await 600 beyond 0
address=$(grep -o 'tls://10.77.0.1:[0-9]*' job.sh)
grep -h -m 1 -o 'Start worker at: *tls://10.77.0.2' covsel-jobs/*.err

# A short cut is ridden out. A long one outlasts TCP's patience, so the workers must be replaced.
cut() {
    local before
    before=$(finished)
    ip -n node link set cable down
    echo "Cut the link for $1 s, at $before replicates."
    sleep "$1"
    before=$(finished)
    kill -0 $driver
    ip -n node link set cable up
    await 600 beyond "$before"
    echo "Going again from $before replicates, with $(wc -l <submitted) jobs submitted so far."
}
cut 5
cut 75
[ "$(wc -l <submitted)" -gt 2 ]

python - <<'PYTHON'
from pathlib import Path

from distributed import Security

other = Security.temporary()
Path("other.crt").write_text(other.tls_worker_cert)
Path("other.key").write_text(other.tls_worker_key)
PYTHON
# Succeeds if the scheduler takes a worker that is started on the second host with these arguments.
admitted() {
    on_node timeout 120 python -m distributed.cli.dask_worker --interface cable --nthreads 1 \
        --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 10 \
        --lifetime 2s "$@" >stranger.log 2>&1 || true
    grep -q 'Waiting to connect to' stranger.log || { echo "It did not start." >&2; exit 1; }
    grep -q 'Registered to' stranger.log
}
turned_away() {
    if admitted "${@:2}"; then
        echo "A worker with $1 was admitted." >&2
        exit 1
    fi
    echo "A worker with $1 was turned away."
}
keys=$(echo "$PWD"/covsel-jobs/.keys-*)
turned_away "no TLS" "${address/tls/tcp}"
# It trusts the scheduler, so only the scheduler can be the one to refuse.
turned_away "another certificate" "$address" --tls-ca-file "$keys/cert.pem" \
    --tls-cert other.crt --tls-key other.key
admitted "$address" --tls-ca-file "$keys/cert.pem" --tls-cert "$keys/cert.pem" --tls-key "$keys/key.pem"
echo "The same worker with the run's certificate was then admitted."

wait $driver
started=()
node_is_empty() { [ -z "$(ip netns pids node)" ]; }
await 90 node_is_empty
echo "The driver has ended, and left no job behind."
covsel run "${study[@]}" --store local.zarr
compare spread.zarr local.zarr
