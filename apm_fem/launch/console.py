"""What a run tells its user on standard error, from one rank."""

import sys
from typing import Any

_WORTH_A_FORECAST = 40  # seconds; estimates are good to a factor of about two


class Console:
    def __init__(self, speaks: bool, quiet: bool) -> None:
        self._speaks, self._quiet = speaks, quiet or not speaks
        self._bar: Any = None
        self.label = ""
        """Of the part of a study that warnings are about."""
        self.warnings: dict[str, str] = {}

    @property
    def is_heard(self) -> bool:
        """Whether notes are."""
        return not self._quiet

    def note(self, message: str) -> None:
        if not self._quiet:
            self._print(message)

    def warn(self, topic: str, message: str) -> None:
        """Once for each topic, even when quiet. The run's summary keeps it."""
        topic, message = self.label + topic, self.label + message
        if topic not in self.warnings:
            self.warnings[topic] = message
            if self._speaks:
                self._print(f"warning: {message}")

    def forecast(self, seconds: float, at_most: bool = False) -> None:
        """Of work that is about to start, if it may well pass a minute."""
        if seconds > _WORTH_A_FORECAST:
            size, unit = (seconds / 60, "minute") if seconds < 7200 else (seconds / 3600, "hour")
            count = max(round(float(f"{size:.2g}")), 1)
            start = "This may take up to" if at_most else "This will take roughly"
            self.note(f"{start} {count:,} {unit}{'s' * (count > 1)}.")

    def show_progress(self, done: float, total: float, text: str) -> None:
        """`done` and `total` measure the work, and `text` says where it is."""
        if self._quiet:
            return
        if self._bar is None:
            from tqdm import tqdm

            tqdm.monitor_interval = 0
            self._bar = tqdm(
                desc=text,
                total=total,
                initial=done,
                miniters=0,
                mininterval=0.2 if sys.stderr.isatty() else 2,
                bar_format="{desc} |{bar:30}| {elapsed} so far, {remaining} to go",
            )
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(max(min(done, total) - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _print(self, message: str) -> None:
        if self._bar is None:
            print(message, file=sys.stderr, flush=True)
        else:
            self._bar.write(message, file=sys.stderr)
