# shellcheck shell=bash
# Sourced by the scripts in this directory. Installs what a fresh Debian or Ubuntu machine lacks.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export PATH="$target/tools/bin:$HOME/.cargo/bin:$PATH:/usr/sbin:/sbin"

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo --preserve-env env "PATH=$PATH")

need_packages() {
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2> /dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} != 0 ] || return 0
    echo "Installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" > /dev/null
}

need_rust() {
    need_packages build-essential ca-certificates fuse3
    local wanted
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    new_enough() { [ -n "$1" ] && [ "$1" != "(none)" ] && dpkg --compare-versions "$1" ge "$wanted"; }
    if new_enough "$(rustc --version 2> /dev/null | cut -d' ' -f2)"; then
        return
    elif command -v rustup > /dev/null; then
        rustup toolchain install "$wanted"
        export RUSTUP_TOOLCHAIN=$wanted
    elif need_packages curl && curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path; then
        :
    elif new_enough "$(apt-cache policy rustc-web | sed -n 's/.*Candidate: //p')"; then
        # Second choice, since this cargo cannot install from git on Debian 12.
        echo "rustup could not be installed; using the distribution's Rust."
        need_packages rustc-web cargo-web rustfmt-web rust-web-clippy
    else
        echo "floatfs needs Rust $wanted or later, and rustup could not be installed." >&2
        exit 1
    fi
    hash -r
}

# Usage: need_crate NAME VERSION [OPTION...]. Installs the crate's program under target/.
need_crate() {
    [ -x "$target/tools/bin/$1" ] || cargo install --quiet --locked --root "$target/tools" --version "$2" "$1" "${@:3}"
}

need_suites() {
    need_packages libacl1-dev fio
    need_crate pjdfstest 0.2.2 --debug
    need_crate fsx 0.3.2
}

# Builds floatfs for use, and puts it first in PATH.
need_release() {
    need_rust
    cargo build --release --locked
    export PATH="$target/release:$PATH"
}
