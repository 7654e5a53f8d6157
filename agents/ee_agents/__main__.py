"""`python -m ee_agents` is the `ee-gym` command."""

import sys

from ee_agents.cli import main

if __name__ == "__main__":
    sys.exit(main())
