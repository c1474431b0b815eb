# shellcheck shell=bash
# Makes the guest's disk, and boots it under software emulation. Source it after parts.sh.

: "${cache:?}" "${repo:?}" "${root_part:?}"

# make_disk FILE PACKAGE NEWER_PACKAGE
make_disk() {
    local root=$1.root modules
    cp --archive --link "$cache/$root_part" "$root"
    chmod 755 "$root"
    mkdir "$root/opt/cordon"
    (cd "$repo" && cp -r --parents pytest.ini scripts/harness tests "$root/opt/cordon")
    cp -r "$cache/pytest" "$root/opt/pytest"
    cp "$2" "$root/opt/cordon.deb"
    cp "$3" "$root/opt/cordon-newer.deb"
    cp "$repo/tests/guest/guest-tests.service" "$root/etc/systemd/system"
    for modules in "$cache"/kernel-*/modules/*; do
        mkdir -p "$root/lib/modules"
        cp -r "$modules" "$root/lib/modules"
        # It warns that the lists of built-in modules are missing.
        chroot "$root" depmod "${modules##*/}" 2>/dev/null
    done
    chmod -R a+rX "$root/opt"
    truncate --size 4G "$1"
    mke2fs -q -t ext4 -d "$root" "$1"
    rm -rf --one-file-system "$root"
}

# boot DISK KERNEL ARGUMENTS LOG REPORT: the console goes to LOG, and the second serial port to REPORT.
# The disk is left as it was.
boot() {
    local qemu=$cache/qemu
    local arguments="root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off"
    arguments+=" systemd.mask=serial-getty@ttyS0.service systemd.wants=guest-tests.service $3"
    LD_LIBRARY_PATH=$qemu/usr/lib/x86_64-linux-gnu:$qemu/lib/x86_64-linux-gnu \
        QEMU_MODULE_DIR=$qemu/usr/lib/x86_64-linux-gnu/qemu \
        timeout --foreground 20m nice "$qemu/usr/bin/qemu-system-x86_64" \
        -L "$qemu/usr/share/qemu" -L "$qemu/usr/share/seabios" \
        -nodefaults -nic none -display none -no-reboot -accel tcg -smp 2 -m 2G \
        -drive "file=$1,format=raw,if=none,id=root,snapshot=on" -device nvme,drive=root,serial=root \
        -kernel "$cache/kernel-$2/vmlinuz" -append "$arguments" \
        -serial "file:$4" -serial "file:$5" </dev/null
}
