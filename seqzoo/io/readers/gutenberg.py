"""Project Gutenberg's books, whose text lies between a header and a licence."""

import re

_FLAGS = re.IGNORECASE | re.MULTILINE
# A long title runs on to further lines. Before 2003, the header ended with its "small print".
_START = re.compile(
    r"^[ *]*\*\s?START\s+OF\s+(THE|THIS)\s+(\w+\s+)?PROJECT\s+GUTENBERG([^*]{0,300}\*+|.*)"
    r"|^[ *]*END\W+THE\s+SMALL\s+PRINT.*",
    _FLAGS,
)
_END = re.compile(
    r"^[ *]*(END\s+OF\s+((THE|THIS)\s+)?(\w+\s+)?PROJECT\s+GUTENBERG|START\W+THE\s+SMALL\s+PRINT)",
    _FLAGS,
)
_CREDIT = re.compile(
    r"\A\s*((this\s+)?e-?(text|book)\s+(was\s+)?(prepared|produced)|produced)\s+by\s(.+\n){1,6}\s*\n",
    re.IGNORECASE,
)


def is_book(text: str) -> bool:
    """Recognise the line that ends the header."""
    return _START.search(text) is not None


def without_boilerplate(text: str) -> str:
    """Give the text of each book in a file, without the credit to its transcribers."""
    books = []
    position = 0
    while start := _START.search(text, position):
        end = _END.search(text, start.end())
        position = len(text) if end is None else end.start()
        books.append(_CREDIT.sub("", text[start.end() : position]))
        if end is not None and "SMALL" in end.group().upper():
            break
    if any(book.strip() for book in books):
        return "\n".join(books)
    end = _END.search(text)
    return text if end is None else text[: end.start()]
