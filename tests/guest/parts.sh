# shellcheck shell=bash
# Gathers the guest's parts in $cache: QEMU, kernels and a Debian root folder. Each is made once.
# Source it after scripts/lib/setup.sh.

: "${cache:?}" "${repo:?}" "${venv:?}"
suite=bookworm
guest_packages=(
    systemd systemd-sysv dbus dbus-user-session libpam-systemd apparmor e2fsprogs kmod
    python3 nodejs ca-certificates tzdata openssl
)
# Named after its packages, so that a change to the list makes a new one.
root_part=root-$(cksum <<<"${guest_packages[*]}" | cut -d ' ' -f 1)

# once NAME COMMAND...: has the command fill a new folder, which becomes $cache/NAME only if it succeeds.
once() {
    [[ -d $cache/$1 ]] && return
    echo "Preparing $1" >&2
    local partial=$cache/$1.partial
    rm -rf --one-file-system "$partial"
    mkdir -p "$partial"
    "${@:2}" "$partial" >&2
    mv "$partial" "$cache/$1"
}

# unpack FOLDER PACKAGE...
unpack() {
    local file
    (cd "$1" && apt-get download -qq -o APT::Sandbox::User=root "${@:2}")
    for file in "$1"/*.deb; do
        dpkg-deb --extract "$file" "$1"
        rm "$file"
    done
}

# Unpacked, not installed: apt would remove any other version of QEMU's tools to make room.
fetch_qemu() {
    local lacking
    mapfile -t lacking < <(apt-get install --simulate --no-install-recommends qemu-system-x86 |
        awk '$1 == "Inst" { print $2 }')
    unpack "$1" qemu-system-{x86,common,data} seabios "${lacking[@]}"
}

# fetch_kernel METAPACKAGE FOLDER
fetch_kernel() {
    unpack "$2" "$(apt-cache depends "$1" | awk '$1 == "Depends:" && !seen++ { print $2 }')"
    mv "$2"/boot/vmlinuz-* "$2/vmlinuz"
    # The modules that the guest needs: for sessions' disks, and for changing an image on one.
    local name module release
    for name in loop overlay; do
        module=$(find "$2" -name "$name.ko*")
        release=${module#*/lib/modules/}
        install -D --mode 644 --target-directory "$2/modules/${release%%/*}" "$module"
    done
    rm -rf "${2:?}"/{boot,lib,usr}
}

bootstrap_root() {
    local sources
    # shellcheck disable=SC2016  # apt expands these.
    sources=$(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' \
        'Origin: Debian' 'Identifier: Packages' 'Component: main' | grep -E " $suite(-security)? " | sort -u) ||
        die "apt has no source for Debian $suite"
    mmdebstrap --mode=root --variant=apt --include="${guest_packages[*]}" "$suite" "$1" - <<<"$sources"
    chroot "$1" useradd --create-home tester
    echo guest >"$1/etc/hostname"
    printf '127.0.0.1 localhost guest\n' >"$1/etc/hosts"
}

# Debian's pytest is older than the tests need.
fetch_pytest() {
    "$venv/bin/pip" install --quiet --disable-pip-version-check --target "$1" \
        --constraint "$repo/tests/requirements.txt" pytest
}

need_guest_parts() {
    once qemu fetch_qemu
    once kernel-6.1 fetch_kernel linux-image-cloud-amd64
    once kernel-6.12 fetch_kernel linux-image-6.12-cloud-amd64
    once pytest fetch_pytest
    once "$root_part" bootstrap_root
}
