# shellcheck shell=sh
# Compiles or runs C#, with the .NET SDK or with Mono.
#   tool.sh compile|run|version PROGRAM HEAP_MB [ARGUMENT...]
# PROGRAM is `dotnet` or `mcs`.
set -eu
action=$1 program=$2 heap_mb=$3
shift 3
helpers=${0%/*} home=${program%/*}

# Prints the path with the highest version.
latest() {
    printf '%s\n' "$@" | sort -V | tail -n 1
}

# Calls the compiler itself: `dotnet build` would take seconds more, and look for packages on the network.
compile_with_dotnet() {
    references=$(latest "$home"/packs/Microsoft.NETCore.App.Ref/*)
    for library in "$references"/ref/*/*.dll; do
        set -- "-reference:$library" "$@"
    done
    printf '{"runtimeOptions": {"framework": {"name": "Microsoft.NETCore.App", "version": "%s"}}}\n' \
        "${references##*/}" >main.runtimeconfig.json
    exec "$program" "$(latest "$home"/sdk/*/Roslyn/bincore/csc.dll)" -noconfig -nullable:annotations "$@" \
        "$helpers/ImplicitUsings.cs"
}

compile_with_mono() {
    for library in System.Numerics System.Net.Http System.Runtime.Serialization System.Xml.Linq System.Data; do
        if [ -e "$home/../lib/mono/4.5/$library.dll" ]; then
            set -- "-reference:$library" "$@"
        fi
    done
    exec "$program" "$@" "$helpers/FailedAssertion.cs"
}

if [ "${program##*/}" = dotnet ]; then
    DOTNET_GCHeapHardLimit=${DOTNET_GCHeapHardLimit-$(printf '%x' $((heap_mb << 20)))}
    export DOTNET_GCHeapHardLimit
    case $action in
    compile) compile_with_dotnet "$@" ;;
    run) exec "$program" exec "$@" ;;
    version) basename "$(latest "$home"/sdk/*/Roslyn | sed 's,/Roslyn$,,')" ;;
    esac
else
    export MONO_GC_PARAMS="${MONO_GC_PARAMS-soft-heap-limit=${heap_mb}m}"
    export MONO_CFG_DIR="$helpers/settings" MONO_CONFIG=/etc/mono/config
    if [ -e "$home/../etc/mono/config" ]; then
        MONO_CONFIG=$home/../etc/mono/config
    fi
    case $action in
    compile) compile_with_mono "$@" ;;
    run) exec "$home/mono" "$@" ;;
    version) exec "$program" --version ;;
    esac
fi
