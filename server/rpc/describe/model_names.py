"""Which model keeps a name that both a built-in model and one of the app's have.

Models' names are types in generated clients, so a new built-in model must not take one from an app.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic.alias_generators import to_pascal
from pydantic_core import CoreSchema

# The built-in models of the first release, which keep their names. Add none.
_KEEPING_THEIR_NAMES = """
    Actor AllowanceRequest Answer AnswerDone AnswerText ApiKey AuditEvent AuditFilter ChatMessage
    ChatMessageFilter ChatSession ChatSessionFilter ChatSessionReference Citation Deleted Ended ExtraWindow
    FieldChange Identity ImportRequest ImportResult ImportedKey Invite InviteAcceptance InviteDetails
    InviteToken IssuedKey KeyAllowance KeyListRequest KeyQuota KeyReference KeyUpdate KeyWindow Login Me
    Member MemberReference MemberUpdate Membership NewChatSession NewKey NewMember NewMessage NewPasskey
    NewPersona NewSource NoInput Organization OrganizationChoice OrganizationUpdate Page PageRequest Passkey
    PasskeyOptions PasskeyReference PasswordChange Persona PersonaReference PersonaUpdate Proof Quota Removed
    Revoked Rotation SessionInfo SessionReference Source SourceFilter SourceReference SourceSummary
    TotpConfirmation TotpEnrolment Usage UsageBucket UsageRequest Verification VerifyRequest WindowState
""".split()  # noqa: SIM905

_BUILT_IN = f"{__name__.partition('server.')[0]}schemas."
# pydantic refers to a model as `module.Name:id`, and as `Name:id` in a generic one's brackets.
_REFERENCE = re.compile(r"(\w+):\d+")


def overridden_names(core_schemas: Sequence[CoreSchema]) -> dict[str, str]:
    """Rename each later built-in model whose name the app has: `Delivery` becomes `WebhooksDelivery`."""
    models = [found for ref in set(_references_in(core_schemas)) if (found := _REFERENCE.search(ref))]
    taken = {found[1] for found in models if not found.string.startswith(_BUILT_IN)}
    return {
        found[0]: to_pascal(found.string.removeprefix(_BUILT_IN).partition(".")[0]) + found[0]
        for found in models
        if found.string.startswith(_BUILT_IN)
        and found[1] not in _KEEPING_THEIR_NAMES
        and taken & {found[1], f"{found[1]}Page"}
    }


def renamed(ref: str, overridden: Mapping[str, str]) -> str:
    return _REFERENCE.sub(lambda found: overridden.get(found[0], found[0]), ref)


def _references_in(part: Any) -> Iterator[str]:
    if isinstance(part, dict):
        if isinstance(ref := part.get("ref"), str):
            yield ref
        part = list(part.values())
    if isinstance(part, list | tuple):
        for child in part:
            yield from _references_in(child)
