"""Reading text as people save it: any common encoding, line end or typographic sign."""

import codecs
import re
from pathlib import Path

from fipde_cli.errors import InputError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"), " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_UNASSIGNED = dict.fromkeys(range(0x80, 0xA0), "\ufffd")  # what is left of bytes from another code page
MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"), "-")


def read_text(path: Path, most_bytes: int) -> str:
    return decode(read_bytes(path, most_bytes), str(path))


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with open(path, "rb") as stream:
            data = stream.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path.") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes // 2**20} MB.")
    return data


def decode(data: bytes, name: str) -> str:
    return plain(re.sub("[\u2028\u2029\x85\f]", "\n", as_written(data, name)[0]))


def plain(text: str) -> str:
    """With ordinary spaces, and without what cannot be seen."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_SPACES | _INVISIBLE | _UNASSIGNED)


def as_written(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and the encoding if that was only a guess."""
    for candidate in [encoding] if encoding else _encodings(data):
        try:
            text = data.decode(candidate)
        except LookupError:
            raise InputError(
                f"{quoted(candidate)} is not an encoding. Try cp1252, cp1251, shift_jis or utf-16."
            ) from None
        except UnicodeError:
            if encoding:
                raise InputError(f"{name} is not in the encoding {encoding}.") from None
            continue
        if "\0" not in text:
            guessed = None if encoding or candidate.startswith("utf") else candidate
            return re.sub("\r*\n|\r", "\n", text.removeprefix("\ufeff")), guessed
    raise InputError(f"{name} is not a text file in an encoding that fipde knows. Save it as UTF-8 text.")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    # Code pages agree on digits and operators, so a wrong guess can only misspell a name or a comment.
    return ("utf-8", "cp1252", "latin-1")
