"""Which call the running code works for, so that its log lines can say."""

from contextvars import ContextVar

# The request's id and the procedure's name.
_call: ContextVar[tuple[str, str] | None] = ContextVar("call", default=None)

current_call = _call.get
# It needs no undoing: each request has its own task, and each task has its own copy of the variable.
enter_call = _call.set
