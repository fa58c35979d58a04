"""What the words of a name or a label say: an event, its absence, a missing value or a unit.

No list of words is complete. These only decide when to warn; the report says what was read.
"""

import re
import unicodedata
from itertools import pairwise

from jaxlbs.common.wording import fold

_EVENT = re.compile(
    r"dead|died?|deaths?|deceased|expired|mortality|events?|fail(ed|ure)?|relapsed?"
    r"|recur(red|rence)|progress(ed|ion)|yes|true|ja|oui|si|sim|tak|да"
    r"|tot|tod|(ver|ge)storben|ereignis|mort[eoa]?|deced\w+|deces|muert[eoa]|fallecid[oa]|obito"
    r"|overleden|dood|død|dod|zgon|zmarl\w*|умер\w*|смерть|\w*死亡\w*|사망"
)
_NO_EVENT = re.compile(
    r"\w*alive|living|surviv(ed|es?|ors?|ing)|\w*[cz]en[sz]or\w*|[cz]ensu?r\w*|zensiert|\w*cnsr"
    r"|ltfu|follow|(uber|ueber)?leb(t|end\w*)|vivante?|viv[oa]|vie|levend\w*|gecensureerd"
    r"|zyje|zywy|жив\w*|цензур\w*|生存|存活|\w*删失\w*|생존"
)
_NEGATION = re.compile(
    r"no|not|non|never|without|false|nein|nicht|kein\w*|ohne|pas|sans|sin|nao|sem|nee|niet|geen"
    r"|nej|nie|не|нет"
)
_NEGATED = re.compile(r"(?:is)?(?:un|non|not|no)(?=cens|zens|cnsr|alive|surviv|event|dea)(\w+)")
_UNKNOWN = re.compile(
    r"(data |value )?(missing|unknown|unk|unspecified|undetermined|unavailable|refused|declined"
    r"|blank( s)?|no (data|answer|response|information)|(don t|do not) know|prefer not|n [adkr]$"
    r"|not (avail|applic|report|record|known|stated|specif|evaluat|assess|asked|done|collect)\w*"
    r"|unbekannt|keine angabe|k a$|fehlend|fehlt|inconnue?|manquante?|non renseignee?"
    r"|desconocid[oa]|sin datos?|no (sabe|consta|disponible)|ignorado|desconhecido|sconosciuto"
    r"|non disponibile|onbekend|okand|ukjent|ukendt|brak danych"
    r"|неизвестно|нет данных|不明|未知|不详)( (value|data|or .*|to .*))?"
)
IMPUTATION = re.compile(r"[._]*(imp(ute|utation)?([._ ]?(n|no|nr|num|number|id))?|mi_m|mj)_?")
"""The names of a column that numbers imputed tables."""
_UNITS = {
    "days": "days?|tage|jours|dias",
    "weeks": "weeks?|wks|wochen|semaines|semanas",
    "months": "months?|mos|monate|mois|meses",
    "years": "years?|yrs?|jahre|ans|annees|anos",
}


def words(text: object) -> list[str]:
    """The words of 'isAlive' or 'OS_censuré1', in lower case and without accents."""
    spaced = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)))
    bare = "".join(c for c in unicodedata.normalize("NFD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+", unicodedata.normalize("NFC", bare).replace("ł", "l"))


def says_event(text: object) -> bool | None:
    """True for 'Died of disease' or 'uncensored', False for 'no relapse', and else None."""
    senses = senses_of(text)
    return senses.pop() if len(senses) == 1 else None


def senses_of(text: object) -> set[bool]:
    """True if a text speaks of an event, and False if of none. 'Alive or dead' does both."""
    found = words(text)
    senses = set()
    negated = False
    if found and found[-1].endswith(("free", "frei")):
        return {False}
    for before, word in pairwise(["", *found]):
        if _NEGATION.fullmatch(word):
            negated = True
            continue
        if prefixed := _NEGATED.fullmatch(word):
            word = prefixed[1]
            negated = True
        if word == "follow" and "lost" not in found:
            continue
        if _EVENT.fullmatch(word) or _NO_EVENT.fullmatch(word):
            senses.add(bool(_EVENT.fullmatch(word)) != negated)
            negated = False
        elif before == "non":  # It binds to the next word alone, as in 'non-cancer death'.
            negated = False
    if not senses and negated and _NEGATION.fullmatch(found[0]):
        return {False}
    return senses


def says_unknown(text: object) -> bool:
    """Whether a label says that the value is not known."""
    return bool(_UNKNOWN.fullmatch(" ".join(words(text))))


def unit_in(name: object) -> str | None:
    """The unit of time that a column's name states."""
    found = [u for u, names in _UNITS.items() if any(re.fullmatch(names, w) for w in words(name))]
    return found[0] if len(found) == 1 else None
