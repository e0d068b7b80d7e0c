"""What tells a file of another version from a damaged one."""


class IncompatibleError(Exception):
    """A sound manifest has a class, a field or a type of node that differs from this version's."""


class UnregisteredError(Exception):
    """A sound manifest has a user's class that this process has not registered."""
