"""Where a command line, as `describe` gives it, breaks a script that was written against an older one."""


def command_breaks(old, new):
    for name, command in old.items():
        if name in new:
            yield from _argument_breaks(command["arguments"], new[name]["arguments"], name)
            yield from _flag_breaks(command["flags"], new[name]["flags"], name)
        else:
            yield f"{name} is gone"


def _argument_breaks(olds, news, command):
    """An argument's name is never typed, so it may change, but not to trade places."""
    positions = {argument["name"]: index for index, argument in enumerate(news)}
    for index, old in enumerate(olds):
        path = f"{command} {old['name'].upper()}"
        if index >= len(news):
            yield f"{path} is gone"
        elif positions.get(old["name"], index) != index:
            yield f"{path} moved"
        else:
            yield from _param_breaks(old, news[index], path)
    for new in news[len(olds) :]:
        if new["required"]:
            yield f"{command} {new['name'].upper()} is now required"


def _flag_breaks(olds, news, command):
    for flag, old in olds.items():
        if flag in news:
            yield from _param_breaks(old, news[flag], f"{command} {flag}")
        else:
            yield f"{command} {flag} is gone"
    for flag, new in news.items():
        if new["required"] and not any(news[each] == new for each in olds if each in news):
            yield f"{command} {flag} is now required"


def _param_breaks(old, new, path):
    changed = [trait for trait in ("values", "default") if old[trait] != new[trait]]
    if new["type"] != old["type"] and (old["type"], new["type"]) != ("Choice", "String"):
        changed.append("type")
    if old["repeats"] and not new["repeats"]:
        changed.append("repeats")
    if "min" in new and ("min" not in old or new["min"] > old["min"]):
        changed.append("min")
    if "max" in new and ("max" not in old or new["max"] < old["max"]):
        changed.append("max")
    yield from (f"{path}: {trait} was {old.get(trait)}, and is {new[trait]}" for trait in changed)
    if new["required"] and not old["required"]:
        yield f"{path} is now required"
    for trait in ("choices", "variables"):
        if trait in new:
            yield from (f"{path} lost {each}" for each in old.get(trait, []) if each not in new[trait])
