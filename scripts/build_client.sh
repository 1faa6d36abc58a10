#!/usr/bin/env bash
# Builds a release of the client, and prints its path.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

command -v cargo >/dev/null || die "cargo is not on the PATH: install Rust"
"$ROOT/scripts/setup.sh" openssl
# With the packages that the tests build, their dependencies have the same features and are compiled once.
cargo build --release --locked --manifest-path "$ROOT/Cargo.toml" \
    --workspace --exclude robust_recon --bin robust-recon >&2
echo "$TARGET/release/robust-recon"
