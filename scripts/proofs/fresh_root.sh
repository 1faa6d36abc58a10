#!/usr/bin/env bash
# Usage: [MIRROR=url] fresh_root.sh TARGET...
#
# Runs make with those targets on the last commit, in a new minimal root of this machine's
# distribution that is given only Rust, make and git.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/../lib.sh"

# How this machine reaches its package registries, which the new root must do in the same way.
NETWORK_FILES=(/etc/{hosts,resolv.conf,pip.conf,apt/apt.conf,apt/apt.conf.d/*prox*}
    /usr/local/share/ca-certificates)
NETWORK_VARIABLES='^((https?|no)_proxy|PIP_INDEX_URL|HF_(ENDPOINT|HUB_.*))='

[[ $# -gt 0 ]] || die "usage: fresh_root.sh TARGET..."
apt_install debootstrap
suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
# shellcheck disable=SC2016 # The format is apt's own.
mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' "Release: $suite" | sed -n 1p)}
components=main
grep -q '^ID=ubuntu' /etc/os-release && components=main,universe

make_scratch
trap 'as_root rm -rf --one-file-system "$SCRATCH"' EXIT
root=$SCRATCH/root
say "bootstrapping $suite"
as_root unshare --mount debootstrap --variant=minbase --components="$components" \
    --include=make,git,ca-certificates "$suite" "$root" "$mirror" >"$SCRATCH/log" ||
    die "debootstrap failed: $(tail "$SCRATCH/log")"
for file in "${NETWORK_FILES[@]}"; do
    [[ ! -e $file ]] || as_root cp -rL --parents --remove-destination "$file" "$root"
done
as_root chroot "$root" update-ca-certificates >/dev/null
git -C "$ROOT" bundle create --quiet "$SCRATCH/source.bundle" HEAD
as_root cp "$SCRATCH/source.bundle" "$root/root"
as_root cp -a "$(rustc --print sysroot)" "$root/opt/rust"

mapfile -t network < <(env | grep -Ei "$NETWORK_VARIABLES")
# The mounts and any process left running end with their namespaces.
# shellcheck disable=SC2016 # The inner shell expands its own arguments.
as_root unshare --mount --pid --fork --kill-child chroot "$root" \
    env -i HOME=/root PATH=/opt/rust/bin:/usr/sbin:/usr/bin:/sbin:/bin "${network[@]}" \
    PIP_CERT=/etc/ssl/certs/ca-certificates.crt bash -ec '
        mount -t proc proc /proc
        mount -t tmpfs tmpfs /dev/shm
        mount -t devpts -o ptmxmode=666 devpts /dev/pts
        git -c advice.detachedHead=false clone --quiet /root/source.bundle /root/robust_recon
        make -C /root/robust_recon "$@"' bash "$@"
say "make $* passed in a fresh root"
