#!/usr/bin/env bash
# Usage: [DESTDIR=...] install.sh PG_CONFIG [BUNDLE]
#
# Installs a built extension into that server. In an unpacked tarball, leave BUNDLE out.

# shellcheck source=scripts/server.sh
source "$(dirname "$0")/server.sh"

# Usage: place FILE MODE DIRECTORY
# Renaming leaves the old library intact for the backends that have it mapped.
place() {
    local name
    name=$(basename "$1")
    writing_in "$3" install -D -m "$2" "$1" "$3/.$name.$$"
    writing_in "$3" mv -f "$3/.$name.$$" "$3/$name"
}

choose_server "${1:?usage: install.sh PG_CONFIG [BUNDLE]}"
bundle=${2:-$ROOT}
[[ -f $bundle/PG_MAJOR ]] || die "$bundle holds no built extension: in a checkout, use make install"
built_for=$(<"$bundle/PG_MAJOR")
[[ $built_for == "$MAJOR" ]] ||
    die "this build is for PostgreSQL $built_for, and $PG_CONFIG is for PostgreSQL $MAJOR"

place "$bundle/lib/robust_recon.so" 755 "$LIBRARY_DIR"
for file in "$bundle"/extension/*; do
    place "$file" 644 "$EXTENSION_DIR"
done
say "installed robust_recon for PostgreSQL $MAJOR in $LIBRARY_DIR and $EXTENSION_DIR"
