"""How a long solve learns that it must stop."""


class Stopped(Exception):
    """Raised on all ranks; the text says what asked for the stop."""


class Interrupter:
    """Solvers ask it often whether to go on. This one never stops them."""

    def check(self) -> None:
        """Raise Stopped on all ranks, or on none. Collective."""


NEVER = Interrupter()
