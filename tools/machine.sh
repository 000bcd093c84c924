# shellcheck shell=bash
# Sourced by the commands that run a suite of mount-tests/machines.

# shellcheck source=tools/setup.sh
. "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

# Leaves in $work the program under test, which is $FLOATFS or a release build, and the suites.
gather() {
    need_packages fuse3 iproute2 python3
    [ -n "${FLOATFS:-}" ] || need_release
    local program
    program=$(realpath "${FLOATFS:-$target/release/floatfs}")
    enter_scratch mount-tests/machines docs
    install "$program" floatfs
    python3 machines/field.py | install -m 644 /dev/stdin field
}

# Usage: in_virtual_machine SUITE [PATTERN...]. Boots Debian's kernel, emulated and with no network.
# Its clock counts instructions, so that timers meet the same work whatever the host's speed.
in_virtual_machine() {
    need_packages e2fsprogs quota xfsprogs
    need_unpacked vm busybox-static kmod linux-image-amd64 nfs-kernel-server qemu-system-x86
    gather
    local vm=$target/vm version
    local -x LD_LIBRARY_PATH=$vm/usr/lib/x86_64-linux-gnu PATH=$PATH:$vm/usr/bin
    version=$(basename "$vm"/lib/modules/*)
    kmod_as() { (exec -a "$1" kmod "${@:2}"); }
    [ -e "$vm/lib/modules/$version/modules.dep" ] || kmod_as depmod -b "$vm" "$version"

    mkdir -p "$work"/initrd/{bin,modules}
    install machines/init "$work/initrd"
    cp "$vm/bin/busybox" "$work/initrd/bin"
    ln -s busybox "$work/initrd/bin/sh"
    kmod_as modprobe -d "$vm" -S "$version" --show-depends -a virtio_pci 9pnet_virtio 9p overlay |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
        cp "$module" "$work/initrd/modules"
        echo "/modules/${module##*/}"
    done > "$work/initrd/modules/order"
    (cd "$work/initrd" && find . | "$vm/bin/busybox" cpio -o -H newc 2> /dev/null) > "$work/initrd.cpio"

    printf '%q ' bash "/work/machines/$1" "${@:2}" > "$work/command"
    truncate -s 4G "$work/disk"
    local shares=(-virtfs "local,path=$work,mount_tag=work,security_model=none") share
    for share in usr=/usr etc=/etc "unpacked=$vm"; do
        shares+=(-virtfs "local,path=${share#*=},mount_tag=${share%%=*},security_model=none,readonly=on,multidevs=remap")
    done
    QEMU_MODULE_DIR=$LD_LIBRARY_PATH/qemu timeout --foreground 2h qemu-system-x86_64 -accel tcg -icount 0 \
        -cpu Nehalem -m 2G \
        -L "$vm/usr/share/qemu" -L "$vm/usr/share/seabios" -nodefaults -display none -serial stdio -no-reboot \
        -kernel "$vm/boot/vmlinuz-$version" -initrd "$work/initrd.cpio" \
        -append 'console=ttyS0 loglevel=3 panic=-1 mitigations=off' \
        -drive "file=$work/disk,format=raw,if=virtio,cache=unsafe" "${shares[@]}" < /dev/null
    [ "$(cat "$work/status")" = 0 ]
}
