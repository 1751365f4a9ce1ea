"""Which of the user's own cells a spreadsheet would run. Their numbers, handles and prose are left as typed."""

import re
import unicodedata

FIRST_SIGNS = "=+-@＝＋－＠"
_BLANK = "".join(map(chr, range(33))) + "\xa0\ufeff"
_QUANTITY = re.compile(r"[+-][^\w\s\"(]?[0-9.,][0-9.,:'’ ]*([eE][+-]?[0-9]+)?%?|\+[0-9][0-9 ().-]{6,}")  # or a phone
_CALL = re.compile(r"[^\W\d][\w.]{0,80}\(|\|[^!]{0,999}!")  # of a function, or of another program
_PROSE = re.compile(r"\w[,.:;!?]* +[^\W\d]|[^\W\d] +\d")
_EXPRESSION = re.compile(r"[\w\"')\]] *[-+*/^&=<>!:] *[-+]*[\w\"'($]|^[-+@ ]+([(\[{\"]|[^\W\d][\w.]* +\()")
_REFERENCE = re.compile(r"[-+ ]+\$?[A-Za-z]{1,3}\$?[0-9]+ *")


def may_run(cell: str) -> bool:
    text = cell.strip(_BLANK)
    if not text or text[0] not in FIRST_SIGNS:
        return False
    text = unicodedata.normalize("NFKC", text)
    if text[0] == "=" or _CALL.search(text):
        return True
    if _QUANTITY.fullmatch(text):
        return False
    code = re.sub(r'"[^"]*"|\'[^\']*\'(?=!)', '""', text)
    return not _PROSE.search(code) and bool(_EXPRESSION.search(code) or _REFERENCE.fullmatch(code))
