#!/usr/bin/env bash
# Usage: package.sh PG_CONFIG
#
# Writes a tarball into dist/, and for Debian's PostgreSQL a .deb too.

# shellcheck source=scripts/server.sh
source "$(dirname "$0")/server.sh"

control_field() {
    sed -n "s/^$1 *= *'\(.*\)'$/\1/p" "$ROOT/robust_recon.control"
}

write_tarball() {
    local name
    name=robust_recon-$version-pg$MAJOR-linux-$(uname -m)
    cp -a "$bundle" "$SCRATCH/$name"
    tar --create --gzip --sort=name --owner=0 --group=0 --numeric-owner \
        --directory "$SCRATCH" --file "$ROOT/dist/$name.tar.gz" "$name"
    say "wrote dist/$name.tar.gz"
}

write_deb() {
    local package=postgresql-$MAJOR-robust-recon tree=$SCRATCH/deb architecture glibc
    architecture=$(dpkg --print-architecture)
    glibc=$(objdump -p "$bundle/lib/robust_recon.so" | grep -Po 'GLIBC_\K[0-9.]+' | sort -V | tail -1)
    install -D -m 644 -t "$tree/usr/lib/postgresql/$MAJOR/lib" "$bundle"/lib/*
    install -D -m 644 -t "$tree/usr/share/postgresql/$MAJOR/extension" "$bundle"/extension/*
    install -D -m 644 "$bundle/LICENSE" "$tree/usr/share/doc/$package/copyright"
    install -D -m 644 /dev/stdin "$tree/DEBIAN/control" <<EOF
Package: $package
Version: $version-1
Architecture: $architecture
Maintainer: The robust_recon authors
Installed-Size: $(du -sk "$tree/usr" | cut -f1)
Depends: postgresql-$MAJOR, libc6 (>= $glibc), libgcc-s1
Section: database
Priority: optional
Description: robust set reconciliation for PostgreSQL $MAJOR
 An extension to $(control_field comment).
EOF
    dpkg-deb --root-owner-group --build "$tree" "$ROOT/dist" >/dev/null
    say "wrote dist/${package}_$version-1_$architecture.deb"
}

choose_server "${1:?usage: package.sh PG_CONFIG}"
bundle=$("$ROOT/scripts/build.sh" "$PG_CONFIG")
version=$(control_field default_version)
make_scratch
mkdir -p "$ROOT/dist"
write_tarball
if has_debian_layout; then write_deb; fi
