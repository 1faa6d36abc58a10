# shellcheck shell=bash
# Sourced by the scripts that act on one PostgreSQL installation.

# shellcheck source=scripts/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

# Usage: choose_server PG_CONFIG
# Sets PG_CONFIG, MAJOR, and the two directories to install into, which honour DESTDIR.
choose_server() {
    PG_CONFIG=$(command -v "$1") || die "cannot run $1: give the path of the server's pg_config"
    PG_CONFIG=$(realpath --no-symlinks "$PG_CONFIG")
    local version
    version=$("$PG_CONFIG" --version)
    [[ $version =~ ^PostgreSQL\ (1[5-8])([^0-9]|$) ]] ||
        die "$PG_CONFIG is for $version, and robust_recon needs PostgreSQL 15 to 18"
    MAJOR=${BASH_REMATCH[1]}
    LIBRARY_DIR=${DESTDIR-}$("$PG_CONFIG" --pkglibdir)
    EXTENSION_DIR=${DESTDIR-}$("$PG_CONFIG" --sharedir)/extension
    export MAJOR LIBRARY_DIR EXTENSION_DIR
}

# True of Debian's and Ubuntu's packages, and of a private copy of them.
has_debian_layout() {
    [[ $LIBRARY_DIR == */usr/lib/postgresql/$MAJOR/lib ]]
}

# Usage: writing_in DIRECTORY COMMAND...
# Runs the command, as root only if this user may not write there.
writing_in() {
    local directory=$1
    shift
    until [[ -e $directory ]]; do directory=$(dirname "$directory"); done
    if [[ -w $directory ]]; then "$@"; else as_root "$@"; fi
}

# Usage: cargo_for_server SUBCOMMAND [ARGUMENT...]
# Each major version has a target directory of its own, so that none evicts another's bindings.
cargo_for_server() {
    PGRX_PG_CONFIG_PATH=$PG_CONFIG CARGO_TARGET_DIR=$TARGET/pg$MAJOR \
        cargo "$1" --manifest-path "$ROOT/Cargo.toml" --release --locked -p robust_recon \
        --no-default-features --features "pg$MAJOR" "${@:2}"
}
