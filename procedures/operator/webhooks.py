"""The operator's `webhooks` namespace, whose endpoints get the events of every organization."""

from procedures.webhooks import webhooks_router

router = webhooks_router(for_operator=True)
