"""A process that runs one `apm-fem` command after another."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from typing import Any

from apm_fem.launch.mpiexec import die_with_parent, job_environment


class CommandFailed(Exception):
    """Its arguments are the lines that the command complained in. The worker has ended."""


class Worker:
    """It dies with the thread that made it."""

    def __init__(self) -> None:
        self._errors = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "apm_fem.cli.errands"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
            env=job_environment(),
            start_new_session=True,  # so that Ctrl-C reaches it once, through `stop`
            preexec_fn=die_with_parent,
        )

    def run(self, words: list[str]) -> Any:
        """The command's JSON."""
        self._errors.truncate(0)
        with suppress(BrokenPipeError):
            os.write(self._process.stdin.fileno(), json.dumps([*words, "--json"]).encode() + b"\n")
        output, after = self._process.stdout.readline(), self._process.stdout.readline()
        if after == "\n":
            return json.loads(output)
        raise CommandFailed(*self.close() or [f"exit code {self._process.returncode}"])

    def stop(self) -> None:
        """A running command saves its work first."""
        self._process.terminate()

    def close(self) -> list[str]:
        """Wait for its end, and return the last command's complaints."""
        self._process.communicate()
        with self._errors:
            self._errors.seek(0)
            return self._errors.read().splitlines()
