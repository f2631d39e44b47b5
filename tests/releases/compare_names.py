"""Where Python names, as `describe` gives them, break a program that was written against older ones."""


def name_breaks(old, new):
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
        elif now["is"] != was["is"]:
            yield f"{name}: was {was['is']}, and is {now['is']}"
        elif "params" in was:
            yield from _signature_breaks(was["params"], now["params"], name)
        else:
            yield from (
                f"{name} lost the base {each}" for each in was.get("bases", []) if each not in now["bases"]
            )


def _key(param):
    """No caller names `*args` or `**kwargs`."""
    return param["kind"] if param["kind"].startswith("VAR_") else param["name"]


def _signature_breaks(olds, news, name):
    by_key = {_key(param): param for param in news}
    for index, old in enumerate(olds):
        path, new = f"{name}({old['name']})", by_key.get(_key(old))
        if new is None:
            yield f"{path} is gone"
        elif new["kind"] not in (old["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"{path} is now {new['kind']}"
        elif old["kind"].startswith("POSITIONAL") and news.index(new) != index:
            yield f"{path} moved"
        elif "default" in old and not new["required"] and old["default"] != new.get("default"):
            yield f"{path}: default was {old['default']}, and is {new.get('default')}"
    required = {param["name"] for param in olds if param["required"]}
    for new in news:
        if new["required"] and new["name"] not in required:
            yield f"{name}({new['name']}) is now required"
