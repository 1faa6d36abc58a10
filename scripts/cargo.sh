#!/usr/bin/env bash
# Usage: cargo.sh SUBCOMMAND [ARGUMENT...]
#
# Runs cargo on every package but the extension. With one choice of packages and of OpenSSL, the
# client, the tests and the linter share their compiled dependencies.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

command -v cargo >/dev/null || die "cargo is not on the PATH: install Rust"
"$ROOT/scripts/setup.sh" openssl
# The wheel must run where there is no OpenSSL. One that pkg-config finds in the system's
# directories is linked dynamically whatever OPENSSL_STATIC says, so the directories are named.
libraries=$(pkg-config --variable=libdir openssl)
if [[ -f $libraries/libssl.a ]]; then
    headers=$(pkg-config --variable=includedir openssl)
    export OPENSSL_STATIC=1 OPENSSL_LIB_DIR=$libraries OPENSSL_INCLUDE_DIR=$headers
fi
exec cargo "${1:?usage: cargo.sh SUBCOMMAND}" --release --locked \
    --manifest-path "$ROOT/Cargo.toml" --workspace --exclude robust_recon "${@:2}"
