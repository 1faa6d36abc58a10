#!/usr/bin/env bash
# Usage: fuzz.sh SECONDS
#
# Runs each target in fuzz/ and each generator for that long, and stops at the first finding.
# The generator of tables uses the private servers, into which `make fuzz` installs this checkout.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

seconds=${1:?usage: fuzz.sh SECONDS}
cd "$ROOT" || exit
targets=$(cargo fuzz list)
[[ -n $targets ]] || die "fuzz/ has no target"
for target in $targets; do
    say "fuzzing $target for $seconds seconds"
    # Sanitizers need a nightly compiler. Panics, overflows and large allocations still show.
    cargo fuzz run --sanitizer none "$target" -- -max_total_time="$seconds"
done

say "generating numbers for $seconds seconds"
RECON_FUZZ_SECONDS=$seconds cargo test --release --locked -p recon-core numbers -- --nocapture

say "generating tables for $seconds seconds"
"$CACHE/venv/bin/python" -m harness.generator --seconds "$seconds"
