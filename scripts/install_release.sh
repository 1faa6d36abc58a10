#!/usr/bin/env bash
# Usage: install_release.sh COMMIT BUILD_PG_CONFIG INSTALL_PG_CONFIG
#
# Builds the extension as it was at that commit, and installs it into a twin of the server that it
# was built for. Building for the original lets it start from this checkout's compiled dependencies.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

[[ $# -eq 3 ]] || die "usage: install_release.sh COMMIT BUILD_PG_CONFIG INSTALL_PG_CONFIG"
make_scratch
# The files get today's date, or cargo could take this checkout's crates for a build of them.
git -C "$ROOT" archive "$1" | tar --extract --touch --directory "$SCRATCH"
major=$("$2" --version | grep -Po '\d+' | head -1)
mkdir "$SCRATCH/target"
[[ ! -d $TARGET/pg$major ]] || cp --archive --reflink=auto "$TARGET/pg$major" "$SCRATCH/target"

unset DESTDIR
# The release's scripts call its own setup.sh, which must not wait for the lock that ours holds.
export CARGO_TARGET_DIR=$SCRATCH/target RECON_CACHE=$SCRATCH/cache
bundle=$("$SCRATCH/scripts/build.sh" "$2")
"$SCRATCH/scripts/install.sh" "$3" "$bundle"
