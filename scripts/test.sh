#!/usr/bin/env bash
# Install into .venv and run pytest, which gets any arguments.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up "[dev]"
cd "$root"
exec pytest --numprocesses 2 --dist loadfile "$@"
