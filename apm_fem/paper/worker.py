"""A process that runs one `apm-fem` command after another."""

import json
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
            print(json.dumps([*words, "--json"]), file=self._process.stdin, flush=True)
        output, is_done = self._process.stdout.readline(), self._process.stdout.readline()
        if is_done:
            return json.loads(output)
        code = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().splitlines()
        self.close()
        raise CommandFailed(*lines or [f"exit code {code}"])

    def stop(self) -> None:
        """A running command saves its work first."""
        self._process.terminate()

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.wait()
        self._process.stdout.close()
        self._errors.close()
