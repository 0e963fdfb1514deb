"""The library's messages, reworded to name the command's options."""

import re
from collections.abc import Sequence

#: The library's keywords that are options too.
KEYWORDS = "output|noise|eta|groups|axes|matrices|measurements|magnitudes|drop_nan|max_bytes"


def as_options(message: str, *, joint: bool, keep: Sequence[str] = (), quote: str = "") -> str:
    """A message of the library's, with options where it has Python's keywords.

    ``joint`` says whether the joint method is in use already. The names in ``keep`` are the
    user's, and stay as they are. Each option is put between two ``quote``.

    >>> from mvcpr.command.wording import as_options
    >>> as_options('try recover_jointly(..., noise="auto"), or drop_nan=True.', joint=False)
    'try --method joint --noise auto, or --drop-nan.'
    """

    def reword(match: re.Match[str]) -> str:
        if match["kept"]:
            return match[0]
        if match["advice"]:
            return f"use {quote}--method joint{quote}"
        words = ["--method joint"] if match["call"] and not joint else []
        words.append("--" + (match["keyword"] or "eta").replace("_", "-"))
        if match["value"] not in ("True", None):
            words.append(match["value"].strip('"'))
        return quote + " ".join(words) + quote

    names = [re.escape(name) for name in keep if "=" in name or " " in name]
    value = r'"[^"]*"|True|[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?'
    setting = rf"\b(?P<keyword>{KEYWORDS})=(?P<value>{value})"
    patterns = [
        f"(?P<kept>{'|'.join(names) or '(?!)'})",
        r"(?P<advice>use the joint method(?:, mvcpr\.recover_jointly)?)",
        rf"(?P<call>recover_jointly\(\.\.\., )?{setting}(?(call)\))",
        r"(?<=lower )eta\b",
    ]
    return re.sub("|".join(patterns), reword, message)
