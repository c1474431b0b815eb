# shellcheck shell=sh
# Makes a build cache of the standard library's common packages, in the current folder. Usage: make_cache.sh GO
set -e
export GOCACHE="$PWD"
packages='
    bufio bytes cmp compress/gzip container/heap container/list container/ring context crypto/md5 crypto/rand
    crypto/sha1 crypto/sha256 embed encoding/base64 encoding/binary encoding/csv encoding/hex encoding/json
    encoding/xml errors flag fmt hash/crc32 hash/fnv io io/ioutil iter log log/slog maps math math/big math/bits
    math/cmplx math/rand math/rand/v2 net/url os os/exec os/signal path path/filepath reflect regexp runtime/debug
    slices sort strconv strings sync sync/atomic testing text/tabwriter text/template time unicode unicode/utf16
    unicode/utf8'
root=$("$1" env GOROOT)
mkdir /tmp/sample
cd /tmp/sample
echo 'module sample' > go.mod
{
    echo 'package sample'
    for package in $packages; do
        if [ -d "$root/src/$package" ]; then
            echo "import _ \"$package\""
        fi
    done
} > sample.go
printf 'package sample\nimport "testing"\nfunc TestNothing(t *testing.T) {}\n' > sample_test.go
# This also caches what `go vet`, which `go test` runs, finds in those packages.
"$1" test . >&2
