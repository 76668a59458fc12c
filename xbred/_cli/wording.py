"""Say a library's remedy in the terms of the command line."""

import re

_FLAGS = {
    r"call \.bred\.standardize\(grid=\.\.\.\)": "pass --grid FILE",
    r"call \.bred\.standardize\(\)": "pass --convention NAME and --grid FILE",
    r"with \.bred\.standardize\(standard_names=\.\.\.\)": "with --standard-name VAR=NAME",
    r"Give a coordinate the standard_name '(\w+)'": r"Pass --standard-name VAR=\1",
    r",? (or|Else) pass the weights as a DataArray": "",
    r"norm=xbred\.Norm\(scale=\{name: typical size, \.\.\.\}\)": "--scale NAME=SIZE for each",
    r"as in mask=\{'(.*?)': \.\.\.\}": r"as in --mask \1=NAME",
    r"pass fast= with some of (.*), or fast=xbred\.ScaleSeparation\(length\)": (
        r"pass --fast with some of \1, or --fast-length KM"
    ),
    r"\bstandard_names names": "--standard-name names",
    r"(^|: )(variables|mask|region|bounds|fast) (names|has an entry)": r"\1--\2 \3",
    r"(^|: )grid holds": r"\1--grid holds",
    r"^scale has": "--scale has",
    r"\b(how|weights)='(\w+)'": r"--\1 \2",
    r"\bmember_dim=": "--member-dim",
    r"\b(fast|norm|noise)=(?=[ ,.])": r"--\1",
}


def in_flags(message: str) -> str:
    """A message with flags in place of arguments."""
    for pattern, flags in _FLAGS.items():
        message = re.sub(pattern, flags, message)
    return message
