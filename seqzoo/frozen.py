"""Set the fields of a frozen dataclass while it is being constructed."""


def set_fields(instance: object, /, **values: object) -> None:
    """Store checked values, from a constructor or on a copy that nobody else holds yet."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
