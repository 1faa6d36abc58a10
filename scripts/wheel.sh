#!/usr/bin/env bash
# Usage: wheel.sh CLIENT
#
# Writes a wheel into dist/ that holds that program and no Python.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

record() {
    local digest
    digest=$(sha256sum <"$1" | cut -c 1-64 | tr a-f A-F | basenc --base16 --decode | basenc --base64url)
    echo "$1,sha256=${digest%=},$(stat -c %s "$1")"
}

client=${1:?usage: wheel.sh CLIENT}
command -v python3 >/dev/null || apt_install python3
headers=$(objdump -p "$client")
others=$(awk '$1 == "NEEDED" && $2 !~ /^(lib(c|m|dl|rt|pthread|gcc_s)\.so|ld-linux)/ { print $2 }' <<<"$headers")
[[ -z $others ]] || die "a wheel cannot count on ${others//$'\n'/ and }: install OpenSSL's static libraries"
glibc=$(grep -Po 'GLIBC_\K[0-9]+\.[0-9]+' <<<"$headers" | sort -V | tail -1)
version=$("$client" --version | cut -d ' ' -f 2)
name=robust_recon-$version
tag=py3-none-manylinux_${glibc/./_}_$(uname -m)

make_scratch
install -D --strip "$client" "$SCRATCH/$name.data/scripts/robust-recon"
cd "$SCRATCH" || exit
install -D -m 644 -t "$name.dist-info/licenses" "$ROOT/LICENSE"
cat >"$name.dist-info/METADATA" <<EOF
Metadata-Version: 2.4
Name: robust-recon
Version: $version
Summary: $(sed -n 's/^description = "\(.*\)"$/\1/p' "$ROOT/crates/cli/Cargo.toml")
License-Expression: MIT AND PostgreSQL AND Apache-2.0
License-File: LICENSE
EOF
printf 'Wheel-Version: 1.0\nGenerator: wheel.sh\nRoot-Is-Purelib: false\nTag: %s\n' "$tag" >"$name.dist-info/WHEEL"
mapfile -t files < <(find "$name".* -type f | sort)
{
    for file in "${files[@]}"; do record "$file"; done
    echo "$name.dist-info/RECORD,,"
} >"$name.dist-info/RECORD"
mkdir -p "$ROOT/dist"
python3 -m zipfile --create "$ROOT/dist/$name-$tag.whl" "$name.data" "$name.dist-info"
say "wrote dist/$name-$tag.whl"
