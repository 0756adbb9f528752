#!/bin/bash
# Installs the committed tree in each of the ways named (deb, crate, git), outside the checkout,
# and stores a reading with each. It needs curl, and cargo-deb for the first.
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

try() (
    programs=$1
    cd "$(mktemp -d -p "$work")"
    printf '[listen]\nhttp = "127.0.0.1:0"\n' > tandemd.toml
    timeout 60 "$programs/tandemd" serve --config tandemd.toml > log &
    until grep -qx ready log; do kill -0 $!; sleep 0.1; done
    curl -sf "$(awk '$1 == "http" { print $2 }' log)/write" -d 'air t=21.5 1'
    kill $!
    wait $!
    test "$("$programs/tandemd" export --format line)" = 'air t=21.5 1'
    "$programs/tandemd-loadgen" --version
    echo "ok: $programs"
)

for way in "${@:?name the ways: deb, crate, git}"; do
    case $way in
    deb)
        cargo deb --locked --output "$work/tandemd.deb"
        dpkg-deb --extract "$work/tandemd.deb" "$work/deb"
        "$work/deb/usr/bin/tandemd" check --config "$work/deb/etc/tandemd/tandemd.toml"
        try "$work/deb/usr/bin"
        ;;
    crate)
        cargo package --locked --no-verify --allow-dirty
        tar -xzf "$CARGO_TARGET_DIR/package/tandemd-$(cargo pkgid | sed 's/.*[#@]//').crate" -C "$work"
        (cd "$work" && cargo install --locked --root crate --path tandemd-*/)
        try "$work/crate/bin"
        ;;
    git)
        (cd "$work" && cargo install --locked --root git --git "file://$checkout" tandemd)
        try "$work/git/bin"
        ;;
    *) exit 64 ;;
    esac
done
