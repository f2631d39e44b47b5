from tests.support.webhooks import new_receiver, receiver  # noqa: F401
