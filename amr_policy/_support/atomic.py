"""Writing a file so that a kill at any moment leaves the old one or the new one, whole."""

import os
import secrets
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Write beside `path`, flush to the disk, then rename. Missing folders are made."""
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(f"{given} is a folder: give the name of a file to write")
    if given.exists() and not given.is_file():  # a rename would destroy a device or a pipe
        given.write_bytes(data)
        return
    target = given.resolve()  # through a link, not over it
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(
            f"cannot write {given}: {error.strerror}. Choose a writable folder with free space"
        ) from error
