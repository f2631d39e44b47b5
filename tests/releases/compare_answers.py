"""Where a reply no longer says what a recorded one said. New fields are allowed."""


def answer_breaks(old, new, path="reply", *, growing=()):
    """Lists under a field that `growing` names may gain items, as a role may gain scopes."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name in new:
                yield from answer_breaks(value, new[name], f"{path}.{name}", growing=growing)
            else:
                yield f"{path}.{name} is gone"
    elif isinstance(old, list) and isinstance(new, list):
        if set(growing) & set(path.split(".")):
            for item in old:
                if all(any(answer_breaks(item, candidate)) for candidate in new):
                    yield f"{path} lost {item!r}"
        elif len(old) != len(new):
            yield f"{path} had {len(old)} items, and has {len(new)}"
        else:
            for index, pair in enumerate(zip(old, new, strict=True)):
                yield from answer_breaks(*pair, f"{path}[{index}]", growing=growing)
    elif type(old) is not type(new) or old != new:
        yield f"{path} was {old!r}, and is {new!r}"
