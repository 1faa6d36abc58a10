#!/usr/bin/env bash
# Runs every formatter's check and every linter, and fails at the end if any of them did.

# shellcheck source=scripts/server.sh
source "$(dirname "$0")/server.sh"

failed=()
check() {
    say "$*"
    "$@" || failed+=("$*")
}

cd "$ROOT" || exit
PATH=$CACHE/venv/bin:$PATH
shopt -s globstar

check shellcheck --external-sources .ci/run scripts/**/*.sh examples/*.sh
check ruff check --quiet
check ruff format --check --quiet
check mypy
check cargo fmt --all --check
check cargo fmt --manifest-path fuzz/Cargo.toml --check

strict=(--all-targets -- -D warnings)
check scripts/cargo.sh clippy "${strict[@]}"
check cargo clippy --manifest-path fuzz/Cargo.toml --target-dir "$TARGET/fuzz" "${strict[@]}"
for major in 15 18; do
    choose_server "$CACHE/pg$major/bin/pg_config"
    check cargo_for_server clippy "${strict[@]}"
done

[[ ${#failed[@]} -eq 0 ]] || die "these checks failed:$(printf '\n  %s' "${failed[@]}")"
