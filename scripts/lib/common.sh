# shellcheck shell=bash
# Sourced by the scripts: where things are, and a quick test of whether the environment is ready.

root=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd -P)
venv=${PARFEM_VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv
python=$venv/bin/python
state=$venv/parfem-state
# The batch scripts take this environment's own Python there, and it cannot be built on itself.
[[ ${PARFEM_PYTHON:-} != */* || ! ${PARFEM_PYTHON%/*} -ef $venv/bin ]] || unset PARFEM_PYTHON

say() { printf 'parfem: %s\n' "$*" >&2; }
refuse() { say "$@"; exit 2; }

# The packages that the environment takes from outside, or could. Their names hold their versions.
surroundings() {
    local folder
    while IFS= read -r folder; do
        printf '%s\n' "$folder"/*.{dist-info,egg-info,pth}
    done <"$state/surroundings"
    hash cc 2>/dev/null || hash gcc 2>/dev/null || hash clang 2>/dev/null || echo "no compiler"
}

# Changes whenever the dependencies do, or the system's Python packages come, go or are upgraded.
fingerprint() {
    local LC_ALL=C # for the order of the names
    { echo "$(<"$root/pyproject.toml")" && surroundings; } | cksum
}

# Whether the environment was finished, for this checkout, on programs that are still there.
is_intact() {
    [[ -f $state/origin && ! -e $state/unfinished && -x $python ]] || return 1
    local made_for made_in made_from path
    { IFS= read -r made_for; IFS= read -r made_in; IFS= read -r made_from; } <"$state/origin"
    [[ $made_for == "$root" && $made_in -ef $venv ]] || return 1
    [[ ${PARFEM_PYTHON:-$made_from} == "$made_from" ]] || return 1
    while IFS= read -r path; do
        [[ -e $path ]] || return 1
    done <"$state/needs"
}

# is_ready [EXTRA...]: whether the run-time dependencies and these extras are installed.
is_ready() {
    is_intact && [[ -f $state/surroundings ]] || return 1
    local now group
    now=$(fingerprint)
    for group in run "$@"; do
        [[ -f $state/has-$group && $(<"$state/has-$group") == "$now" ]] || return 1
    done
}

# prepare [EXTRA...]
prepare() { is_ready "$@" || "$BASH" "$root/scripts/setup" "$@"; }

# Sets `mpiexec`, and `launch` to the command that takes RANKS COMMAND...
find_launcher() {
    mpiexec=${PARFEM_MPIEXEC:-$(<"$state/mpiexec")}
    # shellcheck disable=SC2034  # for the scripts that source this
    launch=("$python" -I -S "$root/scripts/lib/launch.py" "$mpiexec")
}
