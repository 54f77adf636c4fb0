"""Write and read files: the format's name and version, the checksum, and the atomic write."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from ...common import validation as check
from ..market.curves import TABLE_FORMAT, LeverageTable
from ..market.units import trusting_units
from .values import Json, Reader, Writer

# What a file calls itself.
_FORMAT = "fdspde"

# A release that changes what a stored entry means raises the version, and goes on reading the
# earlier ones. A new class or a new optional argument needs no new version.
_VERSION = 1

# The entries that the checksum covers.
_BODY = ("content", "surfaces")


def save(thing: object, path: str | os.PathLike[str]) -> None:
    """Write a surface, a model or a contract to a JSON file, from which :func:`load` restores it.

    Only built-in classes are stored: a function or a class of your own raises a `TypeError` that
    names it. If saving fails for any reason, a file that was there stays as it was.

    Args:
        thing: A :class:`VolSurface`, a model, a contract, a payoff, a :class:`Curve` or a
            :class:`LeverageTable`. Or dicts, lists and tuples of those, of numbers and of text.
        path: The file to write, or to replace.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fd.save({"model": model, "trades": [put]}, f"{folder}/desk.json")
    """
    if isinstance(thing, str | os.PathLike) and not isinstance(path, str | os.PathLike):
        raise TypeError("save takes the thing first and the path second")
    file = _path(path)
    writer = Writer()
    try:
        body = {"content": writer.value(thing, "thing"), "surfaces": writer.surfaces}
    except RecursionError:
        raise ValueError("thing cannot be saved: it contains itself") from None
    document = {"format": _FORMAT, "version": _VERSION, "checksum": _checksum(body), **body}
    _replace(file, _laid_out(document) + "\n")


def load(path: str | os.PathLike[str]) -> Any:
    """What :func:`save` wrote, in this release or an earlier one, with the same prices and vegas.

    Nothing is fitted again, and no code from the file is run. A file that is damaged, or in a newer
    format, raises a `ValueError`. The text of :meth:`LeverageTable.to_json` opens too.

    Args:
        path: The file to read.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fd.save(model, f"{folder}/model.json")
        ...     fd.load(f"{folder}/model.json") == model
        True
    """
    file = _path(path)
    data = file.read_bytes()
    try:
        return _restored(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"cannot load {file}: {error}") from None


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or a Path, got {check.show(path)}")
    return Path(path).expanduser()


def _restored(data: bytes) -> object:
    try:
        document = json.loads(data)
    except ValueError as error:
        raise ValueError(f"it is damaged, or is not JSON ({error})") from None
    name = document.get("format") if isinstance(document, dict) else None
    if name == TABLE_FORMAT:
        try:
            return LeverageTable.from_json(data)
        except TypeError as error:
            raise ValueError(error) from None
    if name != _FORMAT:
        raise ValueError(
            f'it lacks "format": "{_FORMAT}", so it is damaged or was not made by save'
        )
    version = document.get("version")
    if type(version) not in (int, float) or not version >= 1:
        raise ValueError(f"it is damaged: its version is {check.show(version)}")
    if version > _VERSION:
        raise ValueError(
            f"it has format version {version}, but this release reads up to {_VERSION}; "
            "upgrade fdspde"
        )
    if missing := [key for key in (*_BODY, "checksum") if key not in document]:
        raise ValueError(f"it is damaged: it lacks {' and '.join(missing)}")
    if document["checksum"] not in (None, _checksum({key: document[key] for key in _BODY})):
        raise ValueError(
            "it is damaged: its content does not match its checksum. If it was edited on purpose, "
            'write "checksum": null'
        )
    with trusting_units():  # the units had their warning when the things were made
        return Reader(document["surfaces"]).value(document["content"], "content")


def _checksum(body: Json) -> str:
    """A digest that ignores what tools for JSON change: spacing, order of keys, and 1.0 for 1."""

    def number(text: str) -> float:
        return int(value) if (value := float(text)).is_integer() else value

    plain = json.loads(json.dumps(body), parse_float=number)
    text = json.dumps(plain, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _laid_out(value: Json, indent: str = "") -> str:
    """JSON with a line for each entry, except that a list of plain values takes one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(v, inner)}" for key, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _replace(file: Path, text: str) -> None:
    """Write a new file beside the old one, and rename it, which is atomic."""
    file = file.resolve()  # a link stays a link
    if not file.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {file}: its folder does not exist")
    if file.exists() and not file.is_file():
        raise OSError(f"cannot save to {file}: it is a folder or a device")
    draft = file.with_name(f".fdspde-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii", newline="\n") as stream:
            if file.exists():
                shutil.copymode(file, draft)
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)
