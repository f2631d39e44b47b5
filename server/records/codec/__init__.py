"""The record codec: between an app's model and the `data` of its stored records.

A validator must run once on a value, not again at each write and read, and pydantic does not say which values
it has validated. The modules here infer that. They are private: other code uses only these names.

A value counts as validated if it comes unchanged from the call's input, or in a record that was read. A value
in a dict counts as new. A read runs validators only for derived fields, private attributes, the app's own
classes, and records that an earlier model stored.
"""

from server.records.codec.origins import bad_name, note_input
from server.records.codec.record_codec import RecordCodec, UnreadableRecord
from server.records.codec.values import stored_fields, stored_name

__all__ = ["RecordCodec", "UnreadableRecord", "bad_name", "note_input", "stored_fields", "stored_name"]
