"""Where an OpenRPC document breaks a program that was written against an older one.

Params may only widen: whatever was accepted still is. Results may gain fields and enum values, but no
field goes, turns optional or takes another type.
"""

_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
# Whether a change to one of these widens cannot be told, so it may only stay or go.
_OPAQUE = ("pattern", "format", "multipleOf", "uniqueItems", "propertyNames", "prefixItems", "allOf", "not")


def openrpc_breaks(old, new):
    methods = {method["name"]: method for method in new["methods"]}
    for method in old["methods"]:
        if method["name"] in methods:
            yield from _method_breaks(method, methods[method["name"]], old, new)
        else:
            yield f"{method['name']} is gone"
    reasons = reasons_of(new)
    for reason, codes in reasons_of(old).items():
        if reasons.get(reason) != codes:
            yield f"the reason {reason} was {codes}, and is {reasons.get(reason, 'gone')}"


def reasons_of(document):
    return {
        reason: (error["code"], row["code"], row["httpStatus"], row["retryStrategy"])
        for error in document["components"]["errors"].values()
        for reason, row in error["data"]["reasons"].items()
    }


def _method_breaks(old, new, *documents):
    name = old["name"]
    for trait in ("x-kind", "x-scope", "paramStructure"):
        if old[trait] != new.get(trait):
            yield f"{name}: {trait} was {old[trait]}, and is {new.get(trait)}"
    for trait in ("x-public", "x-resumable"):
        if old.get(trait) and not new.get(trait):
            yield f"{name} is no longer {trait}"
    if new.get("x-session-only") and not old["x-session-only"]:
        yield f"{name} now refuses keys"
    yield from (f"{name} lost the reason {each}" for each in old["x-reasons"] if each not in new["x-reasons"])

    positions = {param["name"]: index for index, param in enumerate(new["params"])}
    for index, param in enumerate(old["params"]):
        if positions.get(param["name"], index) != index:
            yield f"{name}.{param['name']} moved from position {index} to {positions[param['name']]}"
    yield from _Params(*documents).breaks(_as_object(old["params"]), _as_object(new["params"]), name)
    yield from _Results(*documents).breaks(old["result"]["schema"], new["result"]["schema"], f"{name}.result")


def _as_object(params):
    return {
        "type": "object",
        "properties": {param["name"]: param["schema"] for param in params},
        "required": [param["name"] for param in params if param.get("required")],
    }


def _forms(schema, document):
    """The alternatives that a schema allows, with no reference, union or `const` at their top."""
    if isinstance(schema, bool):
        return [{}] if schema else []
    rest = {key: value for key, value in schema.items() if key not in ("$ref", "anyOf", "oneOf")}
    if "$ref" in schema:
        return _forms(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]] | rest, document)
    if union := schema.get("anyOf") or schema.get("oneOf"):
        return [form for each in union for form in _forms(rest | each, document)]
    if isinstance(schema.get("type"), list):
        return [form for each in schema["type"] for form in _forms(schema | {"type": each}, document)]
    return [schema | {"enum": [schema["const"]]} if "const" in schema else schema]


def _is_within(narrow, wide):
    kind = narrow.get("type")
    return wide.get("type") in (None, kind, "number" if kind == "integer" else kind)


class _Schemas:
    def __init__(self, old_document, new_document):
        self._documents = old_document, new_document
        self._open = []

    def breaks(self, old, new, path):
        # A schema that holds itself is compared once.
        if (old, new) in self._open:
            return []
        self._open.append((old, new))
        found = list(self._union_breaks(*map(_forms, (old, new), self._documents), path))
        self._open.pop()
        return found

    def _closest(self, pairs, path):
        """The breaks of the pair of forms that has the fewest."""
        return min((list(self._form_breaks(old, new, path)) for old, new in pairs), key=len)

    def _form_breaks(self, old, new, path):
        if "enum" in old and "enum" in new:
            yield from (f"{path} lost the value {each!r}" for each in old["enum"] if each not in new["enum"])
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.breaks(schema, new["properties"][name], f"{path}.{name}")
            else:
                yield f"{path}.{name} is gone"
        if "items" in old or "items" in new:
            yield from self.breaks(old.get("items", {}), new.get("items", {}), f"{path}[]")
        if old.get("type") == "object" and "properties" not in old:
            values = (each.get("additionalProperties", {}) for each in (old, new))
            yield from self.breaks(*values, f"{path}.*")


class _Params(_Schemas):
    def _union_breaks(self, olds, news, path):
        for old in olds:
            if pairs := [(old, new) for new in news if _is_within(old, new)]:
                yield from self._closest(pairs, path)
            else:
                yield f"{path} no longer takes {old.get('type', 'any value')}"

    def _form_breaks(self, old, new, path):
        yield from super()._form_breaks(old, new, path)
        narrowed = [
            *(key for key in _LOWER_BOUNDS if key in new and (key not in old or new[key] > old[key])),
            *(key for key in _UPPER_BOUNDS if key in new and (key not in old or new[key] < old[key])),
            *(key for key in _OPAQUE if key in new and new[key] != old.get(key)),
        ]
        if "enum" in new and "enum" not in old:
            narrowed.append("enum")
        if new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
            narrowed.append("additionalProperties")
        yield from (f"{path}: {key} was {old.get(key)}, and is {new[key]}" for key in narrowed)
        if "default" in old and old["default"] != new.get("default"):
            yield f"{path}: default was {old['default']}, and is {new.get('default')}"
        for name in new.get("required", []):
            if name not in old.get("required", []):
                yield f"{path}.{name} is now required"


class _Results(_Schemas):
    def _union_breaks(self, olds, news, path):
        for new in news:
            if not any(_is_within(new, old) for old in olds):
                yield f"{path} may now be {new.get('type', 'any value')}"
        for old in olds:
            if pairs := [(old, new) for new in news if _is_within(new, old)]:
                yield from self._closest(pairs, path)
            elif old.get("type") != "null":
                yield f"{path} is no longer {old.get('type', 'any value')}"

    def _form_breaks(self, old, new, path):
        yield from super()._form_breaks(old, new, path)
        if "format" in old and old["format"] != new.get("format"):
            yield f"{path}: format was {old['format']}, and is {new.get('format')}"
        for name in old.get("required", []):
            if name in new.get("properties", {}) and name not in new.get("required", []):
                yield f"{path}.{name} may now be left out"
