# shellcheck shell=bash
# Sourced by every script here: strict mode, the directories, and root's rights.

set -euo pipefail
# Servers may run under another user, who must be able to read what the scripts write.
umask 022

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=$(realpath --canonicalize-missing --no-symlinks "${RECON_CACHE:-/var/tmp/robust_recon-$(id -u)}")
TARGET=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-$ROOT/target}")
export ROOT CACHE TARGET PATH=$CACHE/cargo/bin:$PATH

say() {
    printf '==> %s\n' "$*" >&2
}

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

as_root() {
    if [[ $EUID -eq 0 ]]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root, and there is no sudo: $*"
    fi
}

# The cache holds programs that we run, in a directory where anyone could have got there first.
open_cache() {
    mkdir -p "$CACHE"
    [[ -O $CACHE && $(stat -c %u "$CACHE") -eq $EUID ]] ||
        die "$CACHE belongs to another user: set RECON_CACHE to a directory of your own"
    chmod go-w,a+rx "$CACHE"
}

# Sets SCRATCH to a new directory that is removed when the script ends.
make_scratch() {
    SCRATCH=$(mktemp -d -p /var/tmp robust_recon.XXXXXXXX)
    chmod 755 "$SCRATCH"
    trap 'rm -rf --one-file-system "$SCRATCH"' EXIT
}

apt_has() {
    local package
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || return 1
    done
}

apt_install() {
    apt_has "$@" && return
    command -v apt-get >/dev/null || die "set-up knows only Debian and Ubuntu; it wanted: $*"
    say "installing $*"
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends -o Dpkg::Use-Pty=0 "$@" >&2
}
