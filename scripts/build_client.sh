#!/usr/bin/env bash
# Builds a release of the client, and prints its path.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

"$ROOT/scripts/cargo.sh" build --bin robust-recon >&2
echo "$TARGET/release/robust-recon"
