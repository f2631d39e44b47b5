"""The types of event that the server itself sends to webhooks."""

EVENT_TYPE_PATTERN = r"[A-Za-z][A-Za-z0-9_-]*(\.[A-Za-z0-9_-]+)*"
LONGEST_EVENT_TYPE = 100

TEST_EVENT = "webhook.test"

TENANT_EVENT_TYPES = {
    "key.created": "A key was made.",
    "key.imported": "A key from another system was imported.",
    "key.updated": "A key's settings changed, or it was disabled or enabled.",
    "key.rotated": "A key got a new secret.",
    "key.rotationFinished": "A key's old secret was ended before its grace was over.",
    "key.limitsReset": "A key's limits were refilled.",
    "key.revoked": "A key was revoked.",
    "key.leaked": "A key's secret was reported as leaked, and has ended.",
    "key.refused": "A key was turned away. Once for each key, reason and hour.",
    "key.expiring": "A key expires within 7 days, and again within 1 day.",
    "key.expired": "A key has expired.",
    "key.rotationDue": "A key must be rotated within 7 days, and again within 1 day.",
    "quota.nearlyUsed": "80% of the quota of a key, a member or the plan is used.",
    "quota.exhausted": "The quota of a key, a member or the plan is used up.",
    "credits.granted": "Credits were added.",
    "credits.revoked": "Credits were taken back.",
    "credits.low": "A fifth of the balance after the last grant is left.",
    "credits.exhausted": "The credits are used up.",
    "statement.closed": "A period has ended, and its statement is final.",
    "member.created": "A member was added.",
    "member.updated": "A member's details, role or limits changed.",
    "member.removed": "A member was removed.",
    "member.invited": "A member was given a link to choose a password.",
    "member.inviteAccepted": "A member used that link.",
    "member.signedIn": "A member signed in.",
    "member.passwordChanged": "A member changed their password.",
    "member.totpAdded": "A member added an authenticator app.",
    "member.totpRemoved": "A member removed their authenticator app.",
    "member.passkeyAdded": "A member added a passkey.",
    "member.passkeyRemoved": "A member removed a passkey.",
    "member.secondFactorEnabled": "A member turned on a second factor at sign-in.",
    "member.secondFactorDisabled": "A member's second factor at sign-in was turned off.",
    "member.recoveryCodesReplaced": "A member got new recovery codes.",
    "member.recoveryCodeUsed": "A member signed in with a recovery code.",
    "member.portalLinkIssued": "A member was given a link that signs them in.",
    "member.portalLinkUsed": "A member signed in by that link.",
    "organization.updated": "The organization's name or settings changed.",
    "organization.planChanged": "The organization's plan or limits changed.",
    "organization.limitsReset": "The plan's windows and quota were refilled.",
    "organization.suspended": "The organization was suspended.",
    "organization.resumed": "The organization's suspension ended.",
    "organization.exported": "The organization's data was exported.",
    "persona.created": "A persona was made.",
    "persona.updated": "A persona's name or instructions changed.",
    "persona.deleted": "A persona was deleted, with its sources and conversations.",
    "source.created": "A persona was given a source.",
    "source.updated": "A source's title or text changed.",
    "source.deleted": "A source was deleted.",
    "webhook.created": "Another endpoint was added.",
    "webhook.updated": "Another endpoint was changed.",
    "webhook.secretRotated": "Another endpoint got a new signing secret.",
    "webhook.disabled": "The server gave up on another endpoint.",
    "webhook.deleted": "Another endpoint was deleted.",
}

EVENT_TYPES = TENANT_EVENT_TYPES | {
    "organization.created": "An organization was made.",
    "organization.annotated": "An organization's external id or metadata changed.",
    "organization.deleted": "An organization was deleted.",
    "plan.created": "A plan was made.",
    "plan.updated": "A plan's limits changed.",
    "plan.deleted": "A plan was deleted.",
    # An app cannot emit a built-in type, so these leave it names such as job.cancelled.
    "operator.jobRetried": "The operator had a job run again, or sooner.",
    "operator.jobCancelled": "The operator cancelled a job.",
    "operator.scheduleRun": "The operator started a schedule.",
    "operator.linkIssued": "A link into the console was made.",
    "operator.signedIn": "Someone signed in to the console.",
    "operator.signedOut": "Someone signed out of the console.",
}
"""A tenant's, and those that only the operator gets."""

RESERVED_EVENT_TYPES = {*EVENT_TYPES, TEST_EVENT} - {
    "credits.revoked",
    "statement.closed",
    "organization.limitsReset",
    "operator.linkIssued",
    "operator.signedIn",
    "operator.signedOut",
}
"""What an app may not emit. The types left out came after apps could use those names."""
