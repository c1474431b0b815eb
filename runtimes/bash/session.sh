#!/usr/bin/env bash
# Sources one piece of code after another in the same shell. `src/runner/session/interpreter.rs` has the protocol.
#
# The code shares this shell's names, so ours have a prefix, and `builtin` gets past its functions.

exec 201<&3 3<&-
BASH_ARGV0=bash
__cordon_running='' __cordon_status='' __cordon_stdin='' __cordon_code=''

# Ends the run with a status, and keeps the shell. Under `extdebug`, a DEBUG trap that gives 2 acts as `return`,
# here from each function and sourced file in turn.
__cordon_unwind() {
    if [[ $__cordon_running && $BASHPID == "$$" ]]; then
        __cordon_status=${__cordon_status:-$1}
        builtin set +ex
        builtin shopt -s extdebug
        builtin trap __cordon_step DEBUG
    fi
}

__cordon_step() {
    # BASH_SOURCE always has two entries: this function's and this file's. Any more belong to the code.
    ((${#BASH_SOURCE[@]} <= 2)) || builtin return 2
}

exit() {
    builtin local status=${1:-$?}
    [[ $BASHPID == "$$" ]] || builtin exit "$status"
    [[ $status =~ ^-?[0-9]+$ ]] || builtin echo "exit: $status: numeric argument required" >&2
    [[ $status =~ ^(-?)([0-9]+)$ ]] || __cordon_unwind 2
    __cordon_unwind $((${BASH_REMATCH[1]}10#${BASH_REMATCH[2]} & 255))
}

__cordon_read() {
    IFS='' builtin read -r -d '' -u 201 "$1"
}

# Takes a request, and sets the run's variables. Their old values are kept as commands that restore them.
__cordon_receive() {
    builtin local __cordon_count __cordon_pair __cordon_name
    __cordon_restore=''
    __cordon_read __cordon_count || builtin return
    while ((__cordon_count-- > 0)); do
        __cordon_read __cordon_pair
        __cordon_name=${__cordon_pair%%=*}
        # Bash has no variable of any other name.
        [[ $__cordon_name =~ ^[A-Za-z_][A-Za-z0-9_]*$ ]] || builtin continue
        __cordon_restore+="builtin unset -v $__cordon_name; $(builtin declare -p "$__cordon_name" 2>/dev/null)"$'\n'
        builtin export "${__cordon_pair?}"
    done
    __cordon_read __cordon_stdin && __cordon_read __cordon_code
}

__cordon_begin() {
    __cordon_running=1 __cordon_status=''
    # A here-string would add a line end.
    [[ -z $__cordon_stdin ]] || exec 0< <(builtin printf %s "$__cordon_stdin" 201<&-)
    builtin set -E
}

builtin trap '__cordon_unwind 130' INT
while __cordon_receive; do
    __cordon_begin
    builtin trap '{ __cordon_failed=$?; [[ $- != *e* ]] || __cordon_unwind $__cordon_failed; } 2>/dev/null' ERR
    # The loop takes a stray `break`. While 201 is closed, Bash keeps a copy that no program inherits.
    # shellcheck disable=SC2043,SC1091
    for _ in once; do
        builtin source /dev/fd/200 200<<<"$__cordon_code" 201<&-
    done
    {
        __cordon_status=${__cordon_status:-$?} __cordon_running=''
        builtin set +eux
    } 2>/dev/null
    builtin trap - DEBUG ERR
    builtin shopt -u extdebug
    [[ -z $__cordon_stdin ]] || exec 0</dev/null
    builtin eval "$__cordon_restore" 2>/dev/null
    builtin trap '__cordon_unwind 130' INT
    builtin printf '{"exit_code":%d}\n' "$__cordon_status" >&201
done
