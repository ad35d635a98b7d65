# What the scripts try_*.sh share. It moves to a temporary folder, and on exit it calls
# their `clean_up`, ends the processes listed in `started`, and removes the folder.

here=$(cd "$(dirname "$0")" && pwd)
folder=$(mktemp -d)
started=()
finish() {
    status=$?
    [ $status = 0 ] || tail -n 15 "$folder"/*.log "$folder"/covsel-jobs/* || true
    clean_up || true
    kill "${started[@]}" 2>/dev/null || true
    wait
    rm -rf "$folder"
    exit $status
}
trap finish EXIT
cd "$folder"

# Waits up to $1 seconds for a command to succeed.
await() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        [ $SECONDS -lt $deadline ] || { echo "Timed out waiting for: $*" >&2; return 1; }
        sleep 2
    done
}

# Fails unless two stores are complete, and equal to the bit in all but the times taken.
compare() {
    python - "$@" <<'PYTHON'
import sys

import xarray

first, second = (
    xarray.open_zarr(name, consolidated=False).drop_vars(["seconds", "selection_seconds"]).load()
    for name in sys.argv[1:]
)
assert first.equals(second) and first["status"].min() == 0
for name, values in first.data_vars.items():
    assert values.dtype.kind != "f" or values.data.tobytes() == second[name].data.tobytes(), name
print(f"All {int((first['status'] == 1).sum()):,} estimates of {sys.argv[1]} equal the local run's.")
PYTHON
}
