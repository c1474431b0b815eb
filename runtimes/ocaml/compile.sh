# shellcheck shell=sh disable=SC2086  # $sources is a list of words.
# Compiles OCaml to `main`, with the libraries that come with the compiler.
#   compile.sh OCAMLOPT FILE [SOURCE...] -- [OPTION...]
set -euf
ocamlopt=$1 file=$2 sources=
shift 2
while [ "$1" != -- ]; do
    sources="$sources $1"
    shift
done
shift

# A module must be linked after those that it uses. Modules' names have no spaces.
if [ -n "$sources" ]; then
    sources=$("${ocamlopt%/*}/ocamldep" -sort $sources)
fi
for source in $sources; do
    set -- "$@" -I "${source%/*}"
done

mkdir /tmp/build
"$ocamlopt" -c -o /tmp/build/cordon_by_line.cmx "${0%/*}/cordon_by_line.ml"
"$ocamlopt" -I +unix -I +str -I +threads -I /tmp/build -open Cordon_by_line -o main \
    unix.cmxa str.cmxa threads.cmxa cordon_by_line.cmx "$@" $sources "$file"

for source in $sources "$file"; do
    rm -f "${source%.*}.cmi" "${source%.*}.cmx" "${source%.*}.o"
done
