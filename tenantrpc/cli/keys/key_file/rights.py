"""A row's permissions as scopes. Another system's words never unlock tenantrpc's own procedures unasked."""

import re
from collections.abc import Mapping

from schemas.scopes import ALL, SCOPE_PATTERN, is_app_scope
from tenantrpc.cli.keys.key_file.draft import Draft
from tenantrpc.cli.keys.key_file.summary import shown


def withhold_role(draft: Draft) -> None:
    """Drop a role from another system's table, where it would be that system's."""
    if draft.key.pop("role", "member") != "member":
        draft.note("withheld", "Its role. It is a member key, unless you pass --allow-built-in.")


def translate_scopes(draft: Draft, mapping: Mapping[str, list[str]], *, built_in: bool) -> None:
    """Apply `--map-scope`. Of foreign permissions, keep those that are safe, or that `built_in` allows."""
    permissions = draft.key.get("scopes")
    if not isinstance(permissions, list) or not all(isinstance(each, str) for each in permissions):
        return
    scopes = []
    for permission in permissions:
        if permission in mapping:
            scopes += mapping[permission]
        elif not draft.has_foreign_permissions:
            scopes.append(permission)
        elif permission == ALL and not (built_in and draft.key.get("role") == "admin"):
            draft.note("withheld", "The permission *. Say what it stands for: --map-scope '*=SCOPE,SCOPE'.")
        elif not re.fullmatch(SCOPE_PATTERN, permission):
            name = shown(permission)
            draft.note("withheld", f"'{name}', which cannot be a scope. Give it a name with --map-scope.")
        elif built_in or is_app_scope(permission):
            scopes.append(permission)
        else:
            draft.note(
                "withheld",
                f"{permission}, which is a built-in scope here. Rename it with --map-scope, or grant it with "
                "--allow-built-in.",
            )
    draft.key["scopes"] = scopes
    if set(permissions) == {ALL} and not scopes and ALL not in mapping:
        del draft.key["scopes"]  # It could do anything, so it may do what a new key may.
    if granted := sorted({scope for scope in scopes if not is_app_scope(scope)}):
        draft.note("carried", f"Built-in scopes: {', '.join(granted)}.")
