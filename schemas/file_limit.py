"""How large an uploaded file may be. Apart from the models, so that the command line loads it quickly."""

MAX_FILE_BYTES = 20_000_000
FILE_TOO_LARGE = f"The file is over {MAX_FILE_BYTES // 1_000_000} MB, which is the limit. Split it."
