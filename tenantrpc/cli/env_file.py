"""Reading `.env` from the current folder."""

from dotenv import load_dotenv


def load_env_file() -> None:
    """Variables that are already set win."""
    load_dotenv(".env", encoding="utf-8-sig", interpolate=False)
