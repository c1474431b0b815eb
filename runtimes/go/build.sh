# shellcheck shell=sh
# Builds a job's Go code as ./main. Usage: build.sh GO FILE [OPTION...]
go=$1
file=./$2
shift 2
# shellcheck source=runtimes/go/use_cache.sh
. "${0%/*}/use_cache.sh"

# Code that has tests and no `main` is a test, whatever it was saved as.
case $file in
    *_test.go) ;;
    *)
        if grep -Eq '^func +Test[[:alnum:]_]* *\(.*\*testing\.T' "$file" && ! grep -Eq '^func +main *\(' "$file"; then
            renamed=${file%.go}_code_test.go
            mv "$file" "$renamed"
            trap 'mv "$renamed" "$saved_as"' EXIT
            saved_as=$file
            file=$renamed
        fi
        ;;
esac

# The program is the package in the code's folder. Go finds the packages in other folders through go.mod.
folder=${file%/*}
if [ -f go.mod ] && ! grep -q '^//go:build' "$file"; then
    set -- "$@" "$folder/"
else
    for source in "$folder"/*.go; do
        case $source in
            *_test.go) case $file in *_test.go) set -- "$@" "$source" ;; esac ;;
            *) set -- "$@" "$source" ;;
        esac
    done
fi
if [ -e .git ]; then
    set -- -buildvcs=false "$@"
fi

case $file in
    *_test.go) "$go" test -c -vet=off '-ldflags=-s -w' -o main "$@" ;;
    *) "$go" build '-ldflags=-s -w' -o main "$@" ;;
esac
