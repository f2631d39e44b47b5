"""The fields and events that mean nothing in an app that has left their built-in namespaces out.

They are only kept out of sight: the server still takes and sends the fields.
"""

from collections.abc import Collection, Mapping

from server.rpc.app import App

_ABOUT_PERSONAS = ("persona", "sources", "chat")

# Each name has the namespaces that give it a meaning. A field is that of any built-in model.
_FIELDS = {
    **dict.fromkeys(["personaId", "maxKeysPerPersona"], _ABOUT_PERSONAS),
    **dict.fromkeys(["monthlyMessageLimit", "messageCount", "messagesLeft"], ("chat",)),
    **dict.fromkeys(["promptTokens", "completionTokens"], ("chat",)),
}
# The other events of keys and members also come from the operator, from signing in, or with time.
_EVENT_TYPES = {
    **dict.fromkeys(["persona.created", "persona.updated", "persona.deleted"], ("persona",)),
    **dict.fromkeys(["source.created", "source.updated", "source.deleted"], ("sources",)),
    **dict.fromkeys(["key.imported", "key.rotated", "key.limitsReset"], ("apiKeys",)),
    "member.removed": ("members",),
}


def unused_fields(app: App) -> set[str]:
    return _unused(_FIELDS, app)


def unused_event_types(app: App) -> set[str]:
    return _unused(_EVENT_TYPES, app)


def _unused(table: Mapping[str, Collection[str]], app: App) -> set[str]:
    if app.builtins is None:
        return set()
    return {name for name, namespaces in table.items() if set(namespaces).isdisjoint(app.builtins)}
