# Sourced by the other scripts. `set_up EXTRAS` makes .venv, installs the project into it and activates it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
torch_pin="torch==2.13.0"

set_up() {
    local python=${PYTHON:-python3} stamp="$root/.venv/installed$1"
    if [ ! -x "$root/.venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "ee-gym needs Python 3.11 or later; set PYTHON to one" >&2
            exit 1
        fi
        "$python" -m venv "$root/.venv"
    fi
    # The dev extra has all that any script needs. Installing again would disturb a check that runs alongside.
    if ! cmp -s "$root/pyproject.toml" "$stamp" && ! cmp -s "$root/pyproject.toml" "$root/.venv/installed[dev]"; then
        echo "Installing into .venv; this takes a few minutes, once." >&2
        "$root/.venv/bin/pip" install --quiet "$torch_pin" --editable "$root$1"
        cp "$root/pyproject.toml" "$stamp"
    fi
    export PATH="$root/.venv/bin:$PATH"
}
