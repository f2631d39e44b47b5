"""The one pipeline that every call goes through, and the procedures that it runs."""
