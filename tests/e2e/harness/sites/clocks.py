"""Wrong clocks for programs."""

import contextlib

from harness.upgrades.clock import faketime


def shifted(setting, monotonic_too=False):
    """The words that go before a command, to give it libfaketime's `setting`."""
    env = faketime() | {"FAKETIME": setting, "FAKETIME_DONT_FAKE_MONOTONIC": int(not monotonic_too)}
    return ["env", *(f"{name}={value}" for name, value in env.items())]


class SettableClock:
    """A program keeps this time if it is given `env`. It notices a change within two seconds."""

    def __init__(self, file):
        self.file = file
        self.set(0)
        self.env = faketime() | {"FAKETIME_TIMESTAMP_FILE": file, "FAKETIME_CACHE_DURATION": 1}

    def set(self, seconds_ahead):
        new = self.file.with_suffix(".new")
        new.write_text(f"{seconds_ahead:+d}\n")
        new.replace(self.file)

    @contextlib.contextmanager
    def wrong(self, seconds_ahead):
        self.set(seconds_ahead)
        try:
            yield
        finally:
            self.set(0)


def give_clocks(cluster, *names):
    """Gives each component's first replica a clock, by name. Do it before `start`."""
    clocks = {name: SettableClock(cluster.folder / f"{name}.clock") for name in names}
    for name, clock in clocks.items():
        cluster[name][0].env |= clock.env
    return clocks
