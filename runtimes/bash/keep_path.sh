# shellcheck shell=bash
# Read by a login shell after its profiles. If they have replaced PATH, as Debian's /etc/profile does, this puts
# the session's folders back in front.
if [[ -n ${CORDON_PATH-} && $PATH != *"$CORDON_PATH"* ]]; then
    PATH=$CORDON_PATH:$PATH
fi
[[ ${BASH_ENV-} != "${BASH_SOURCE[0]}" ]] || unset BASH_ENV
export -n PROMPT_COMMAND
unset CORDON_PATH
