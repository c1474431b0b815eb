# shellcheck shell=sh
# Sourced before `go` runs. Go must be able to write to its build cache, so the job's own gets a symbolic link to each
# entry of the shared one. Entries are named by a hash of the toolchain and the source, so none is ever used stale.
link_shared_cache() {
    shared=$1
    own=${GOCACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/go-build}
    mark=$own/linked-${shared##*/}
    case $own in /*) ;; *) return ;; esac
    # A volume outlasts the cell, and its other users may have no shared cache.
    case $own in /volumes/*) return ;; esac
    if [ -e "$mark" ] && [ -d "$shared" ]; then
        return
    fi
    # A session can outlast a shared cache, and Go cannot write through the links that are left of it.
    for old in "$own"/linked-*; do
        if [ -e "$old" ]; then
            find "$own" -type l -delete
            rm -f "$old"
        fi
    done
    if [ -d "$shared" ]; then
        mkdir -p "$own" && cp -Rsn "$shared"/?? "$own"
        true > "$mark"
    fi
}

for found in /run/cordon/runtimes/caches/go.*; do
    link_shared_cache "$found" 2> /dev/null
    break
done
