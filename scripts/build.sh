#!/usr/bin/env bash
# Usage: build.sh PG_CONFIG
#
# Builds a release for that server and prints the path of its bundle: a directory with every file
# to install and the scripts that install them.

# shellcheck source=scripts/server.sh
source "$(dirname "$0")/server.sh"

choose_server "${1:?usage: build.sh PG_CONFIG}"
command -v cargo >/dev/null || die "cargo is not on the PATH: install Rust"
"$ROOT/scripts/setup.sh" compiler
if [[ ! -f $("$PG_CONFIG" --includedir-server)/postgres.h ]]; then
    has_debian_layout || die "the server headers of $PG_CONFIG are not installed"
    apt_install "postgresql-server-dev-$MAJOR"
fi
cargo_for_server build >&2

bundle=$TARGET/pg$MAJOR/bundle
rm -rf "$bundle"
install -D "$TARGET/pg$MAJOR/release/librobust_recon.so" "$bundle/lib/robust_recon.so"
install -D -m 644 -t "$bundle/extension" "$ROOT/robust_recon.control" "$ROOT"/sql/robust_recon--*.sql
install -D -t "$bundle/scripts" "$ROOT"/scripts/{install,uninstall,server,lib}.sh
install -m 644 -t "$bundle" "$ROOT/LICENSE"
echo "$MAJOR" >"$bundle/PG_MAJOR"
echo "$bundle"
