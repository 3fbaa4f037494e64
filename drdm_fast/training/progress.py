"""A progress bar on a terminal, and plain lines anywhere else."""

import sys

from tqdm import tqdm


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self._bar: tqdm | None = None
        self._tenth = 0

    def say(self, message: str) -> None:
        if self.shown:
            tqdm.write(message, file=sys.stderr)

    def update(
        self, done: int, total: int, seconds_left: float, row: dict[str, float], error: str
    ) -> None:
        if not self.shown:
            return
        status = f"loss {row['loss']:.2e}" + (f", {error} {row[error]:.2e}" if error in row else "")
        status += f", {tqdm.format_interval(seconds_left)} left"
        if sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(
                    total=total, bar_format="{percentage:3.0f}%|{bar}| {n}/{total}{postfix}"
                )
            self._bar.total, self._bar.n = total, done
            self._bar.set_postfix_str(status)
        elif self._tenth != 10 * done // total:
            self._tenth = 10 * done // total
            self.say(f"iteration {done}/{total}: {status}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._tenth = None, 0
