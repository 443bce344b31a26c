# Sourced by fly, test and CI. `prepare EXTRAS [PIP OPTION...]` makes $venv and installs the project
# into it, unless that is already done for this setup.cfg. Set PYTHON to choose the interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.11 or later is needed. Install it, or name it in PYTHON." >&2
    return 2
}

# Print every extra of setup.cfg but the named ones, with commas between.
extras_except() {
    "$(find_python)" - "$root/setup.cfg" "$@" <<'PYTHON'
import configparser, sys

setup = configparser.ConfigParser()
setup.read(sys.argv[1], encoding="utf-8")
print(*(name for name in setup["options.extras_require"] if name not in sys.argv[2:]), sep=",")
PYTHON
}

prepare() {
    local stamp="$venv/installed-$1" wanted python
    wanted="$root $(cksum <"$root/setup.cfg")"
    if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && [ -x "$venv/bin/python" ]; then
        return
    fi
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        echo "Making a virtual environment in $venv ..." >&2
        "$python" -m venv "$venv" >&2
    fi
    echo "Installing datatanumba and what it needs ..." >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        -e "$root${1:+[$1]}" "${@:2}" >&2
    echo "$wanted" >"$stamp"
}
