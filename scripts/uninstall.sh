#!/usr/bin/env bash
# Usage: [DESTDIR=...] uninstall.sh PG_CONFIG
#
# Removes the extension's files from that server. Run DROP EXTENSION in its databases first.

# shellcheck source=scripts/server.sh
source "$(dirname "$0")/server.sh"

choose_server "${1:?usage: uninstall.sh PG_CONFIG}"
writing_in "$EXTENSION_DIR" rm -f "$EXTENSION_DIR"/robust_recon{.control,--*.sql}
writing_in "$LIBRARY_DIR" rm -f "$LIBRARY_DIR/robust_recon.so"
say "removed robust_recon from $LIBRARY_DIR and $EXTENSION_DIR"
