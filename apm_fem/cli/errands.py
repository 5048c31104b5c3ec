"""Runs commands in turn for `reproduce`, which so pays for the imports only once.

Each line of the input is a command's words, as JSON. An empty line follows the output of one that
succeeds. A failure ends the process, so that it leaves nothing behind for the next.
"""

import json
import sys

from apm_fem.cli.main import main

if __name__ == "__main__":
    for line in sys.stdin:
        if code := main(json.loads(line)):
            sys.exit(code)
        print(flush=True)
