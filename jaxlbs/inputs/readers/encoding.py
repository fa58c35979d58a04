"""Bytes as text."""

from jaxlbs.common.wording import read_option

CODE_PAGE = "cp1252"
"""That of Windows in Western Europe and the Americas, which is taken for all that is not Unicode.

A table has too few words to tell code pages apart: given the choice, detectors take Spanish for
Czech, and "kg/m²" for Thai.
"""
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def encoding_of(content: bytes) -> str:
    """One of Unicode's encodings, or else `CODE_PAGE`. A binary file is in neither."""
    import chardet

    guess = chardet.detect(
        content,
        include_encodings=["ascii", *_UNICODE, CODE_PAGE],
        max_bytes=len(content) + 1,
        compat_names=False,
    )
    return "utf-8" if guess["encoding"] in (None, "ascii") else str(guess["encoding"])


def about_code_page(what: str) -> str:
    """The warning for text that was read as `CODE_PAGE`."""
    return (
        f"{what} is not UTF-8, and was read as {CODE_PAGE}. If names or categories look wrong, "
        f"name its encoding, as in {read_option('encoding', 'cp1250')}."
    )
