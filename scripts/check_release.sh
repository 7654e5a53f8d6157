#!/usr/bin/env bash
# Install the project as a user would, into a new environment outside the checkout, and try it there.
# With no argument that is the wheel, built from the sdist; with "git" it is the last commit, by its URL.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up "[dev]"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

if [ "${1:-wheel}" = git ]; then
    package="git+file://$root"
else
    python -m build --outdir "$scratch/dist" "$root" > "$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
    package=$(echo "$scratch"/dist/*.whl)
fi
python -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --no-compile "$torch_pin" "$package"

cd "$scratch"
venv/bin/ee-gym demo --steps 2000 --drops 4
venv/bin/python "$root/tests/installed_check.py" "$root/README.md"
