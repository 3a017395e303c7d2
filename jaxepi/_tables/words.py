"""The words by which tables name months, units of time and totals, in common languages."""

import re
import unicodedata
from functools import lru_cache

from jaxepi._tables.decoding import folded

_LANGUAGES = (
    "january february march april may june july august september october november december",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "январь февраль март апрель маи июнь июль август сентябрь октябрь ноябрь декабрь",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
)
MONTHS = _LANGUAGES[0].split()
_NAMES = [(name, i) for each in _LANGUAGES for i, name in enumerate(each.split(), 1)]
_NAMES += [("mrz", 3), ("mrt", 3), ("maerz", 3), ("setiembre", 9)]
WEEK = r"(?:epi ?)?(?:weeks?|wk|semana|semaine|sem|settimana|woche|неделя|kw|ew|se|w|s)"
_UNITS = {
    "week": r"\w*(week|woche)(no|num|number|iso)?|wk|kw|mw|se|semana|semaine|settimana|неделя",
    "day": r"day|dia|jour|tag|giorno|dag|день",
    "month": r"(year)?month|mon|mes|mois|\w*monat|mese|maand|месяц",
    "quarter": r"quarter|qtr|trimestre|quartal|квартал",
    "year": r"(iso|epi|mmwr)?year|yr|ano|anio|annee|\w*jahr|anno|jaar|год",
}
_TOTAL = re.compile(
    r"(grand |sub-? ?)?totals?\b|.+[ _(]total\)?$|(sum|all( \w+)?|overall|average|mean|both sexes"
    r"|summe|gesamt\w*|insgesamt|totale|totaal|totalt|todos|todas|ensemble|всего|итого|合计|合計"
    r"|总计|σ)[:*]?$"
)
_UNKNOWN = re.compile(
    r"\b(unknown|not (known|stated)|unspecified|ign|ignorado|em branco|desconocido|inconnu"
    r"|unbekannt|onbekend)\b"
)


def unaccented(text: str) -> str:
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def month(word: str) -> int:
    """The number of the month that a name or its first letters stand for, or 0."""
    word = unaccented(folded(word)).rstrip(".*")
    found = {i for name, i in _NAMES if len(word) >= 3 and name.startswith(word)}
    return found.pop() if len(found) == 1 else 0


def words(heading: str) -> list[str]:
    """The words and numbers of a heading, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W\d_]+|\d+", unaccented(folded(spaced)))


def unit(heading: str) -> str | None:
    """The shortest unit of time that a heading names: "week" for `year_week`."""
    found = words(heading)
    return next(
        (u for u, form in _UNITS.items() if any(re.fullmatch(form, w) for w in found)), None
    )


def is_total(label: str) -> bool:
    return _TOTAL.match(folded(label)) is not None


def is_unknown(label: str) -> bool:
    """Whether a label is that of cases whose time or group was not recorded."""
    return _UNKNOWN.search(unaccented(folded(label))) is not None
