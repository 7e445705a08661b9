"""The words of a user's file: cleaning and quoting them, and what a heading says.

Headings are understood in English, Spanish, Portuguese, French and German.
"""

import re
import unicodedata
from functools import cache, lru_cache

from oprisk_lib.formats import printable

# Cells that say "nothing here", in lower case.
BLANKS = frozenset({"", "na", "n/a", "n.a.", "n/d", "#n/a", "nan", "nat", "null", "none", r"\n"})
# What a spreadsheet shows for a formula that failed, in any language.
ERRORS = r"#[¡¿]?[A-ZÁ-Ú/0]{2,12}[!?]|#N/?[ABDV]|#NOM\w*|#ERROR|Err:5[0-9]{2}"
DASHES = frozenset({"-", "--", "–", "—", "−"})

YES = (
    "true", "yes", "y", "1", "x", "si", "sí", "s", "sim", "oui", "ja", "j",
    "verdadero", "verdadeiro", "vrai", "wahr",
)  # fmt: skip

NO = ("false", "no", "n", "0", "não", "nao", "non", "nein", "falsch", "faux", "falso")


_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\u200b\ufeff]")  # Colour codes and zero-width marks.

_INSURANCE = r"(insur\w*|ins|seguros?|assurances?|versicherung\w*|indirec?t[aeo]?s?)"
_WITHOUT = r"(non|not|no|ex|excl\w*|other than|without|before|gross of|sin|sem|hors|ohne|antes de)"
_RECOVERY = r"""(recov\w*|recuper\w*|recobros?|recouvr\w*|rue?ck(flu|zahl|gewinn)\w*
    |\w*erstattung\w*|wieder(erlang|einbring)\w*|\w*minderung\w*|ressarc\w*
    |regress(e|zahlung\w*|betrag)?)"""
_UNRECOVERED = r"(un|no[nt]? |nao )(recovered|recuperad\w+|recupere\w*)"
_LEVEL = r"( code| id| (l |level )?1)?"
_LOSS = r"(loss(es)?|perdidas?|quebranto|perdas?|prejuizo|pertes?|\w*verlust\w*|schaden)"
_EVENT = r"(event|evt|incidente?|evento|evenement|ereignis|vorfall|schadens?fall)"
_ID = r"(id|n|no|nr|nro|num|number|nummer|numero|ref|referen\w+|identifi\w+)"
_VOID = r"""(duplicat\w*|duplicad[oa]s?|doublons?|dubletten?|duplikate?|deleted|void(ed)?|cancell?ed
    |annule\w*|anulad[oa]|cancelad[oa]|storniert|geloe?scht)"""
_COUNT = r"(number|no|nr|num|n|count|anzahl|numero|nombre|nb|cantidad|quantidade|frequency)"
_MANY = r"""(losses|events|incidente?s|perdidas|perdas|pertes|eventos|evenements|siniestros
    |sinistres|verluste|ereignisse|\w*fae?lle|schae?den)"""
# For each topic, a pattern that is searched for in the `words` of a heading.
_VOCABULARY = {
    "date": r"""(?<!\bto )date|fecha|data|\w*datum|datetime|timestamp|dt
        |^(when|booked|posted|occurred|detected|discovered)( on| at)?$""",
    "bare date": r"^(loss )?(date|fecha|data|datum)( of loss)?$",
    "other date": r"export\w*|extra[ck]\w*|print\w*|account opening",
    "update": r"updated?|modifi\w+|ac?tualiza\w+|mise a jour|ae?nderung\w*|as of|stichtag",
    "period": r"""year|yr|ano|anio|ejercicio|annee|exercice|\w*jahr|quarter|trimestre|quartal|month
        |mes|mois|monat|period[eo]?|time|day|dia|jour|tag""",
    "accounting": r"""account(ing|ed|ancy| date)\w*|acct?g?|book\w*|post(ing|ed)|gl|conta?b\w*
        |compta\w*|\w*buchung\w*|lancamento""",
    "detection": r"detec\w*|discover\w*|descub\w*|descob\w*|decouv\w*|entdeck\w*|feststell\w*",
    "occurrence": r"occ?urr\w*|ocorr\w*|surven\w*|eintritt\w*|ereignis\w*|event",
    "loss": _LOSS,
    "bare loss": rf"^((gross|direct|initial) )?{_LOSS}( brut[ae])?$",
    "amount": r"""amounts?|amt|costs?|impact|severity|claims?|value|importe|monto|cuantia|coste?
        |valor|montante?|cout|\w*betrag|schadens?(hoe?he|summe)|(loss|net|gross)(loss|amount)""",
    "not money": r"""id|nr|no$|number|numero|code|codigo|type|tipo|typ|category|categoria|class|flag
        |indicator|count|description|status|potential|rate|ratio|pct|percent|index|threshold|ref
        |reference|line|level|unnamed|row|\w*nummer|\w*kategorie|cent(re|er|ro)
        |income|revenues?|y n|yes no|[sjo] n|^(has|is)""",
    "not received": r"""expected|estimated?|pending|outstanding|forecast|esperad\w+|estimad\w+
        |previst\w+|pend[ie]+ntes?|attendue?s?|estimee?s?|erwartet\w*|recoverable|recuperable""",
    "duration": r"days|hours|weeks|months|dias|horas|jours|heures|tage|stunden|duration",
    "change": r"change|var|variation|variacion|variacao|verae?nderung\w*|inflation rate|yoy|mom",
    "gross": rf"gross\w*|brut[oae]?s?|brutto\w*|(before|vor|avant|antes d\w+) {_RECOVERY}",
    "net": rf"""net|netloss|netamount|net[oa]s?|nettes?|netto\w*|liquid[oa]s?|{_UNRECOVERED}
        |(after|less|nach|apres|apos|tras|despues de) ({_RECOVERY}|{_INSURANCE})""",
    "recovery": _RECOVERY,
    "insurance": _INSURANCE,
    "bare insurance": rf"^{_INSURANCE}$",
    "without insurance": rf"{_WITHOUT} (\w+ )?{_INSURANCE}",
    "with insurance": rf"(incl\w*|inkl\w*|and) {_INSURANCE}",
    "relation": rf"""(net\w*|gross|liquid[oa]) (of|des?)|after|before|less|nach|vor|apres|avant
        |antes|apos|tras|despues|{_UNRECOVERED}""",
    "whole": r"total\w*|incl\w*|gesamt\w*",
    "including": r"incl\w*|inkl\w*",
    "kind": r"type|kind|tipo|nature|\w*art|\w*typ|posting|entry|mov[ei]m\w+|mouvement|concepto",
    "side": r"d ?[ch]|dr ?cr|s ?h|debit\w*|debe|soll\w*|sens",
    "part": r"of which|thereof|dont|davon",
    "provision": r"provis\w*|rue?ckstellung\w*|reserves?",
    "multiple": r"""000 ?s?|thousands?|millions?|billions?|miles|millones|milhares|milhoes|milliers
        |tsd|mio|mn|bn|k|m|[kmt](eur|usd|gbp|chf)""",
    # 'Mil' is a thousand in Lisbon and a million in New York.
    "other multiple": r"(?<!\d )(mil|lakhs?|lacs|crores?)",
    "currency": r"currency|ccy|curr?|moneda|divisa|moeda|devise|monnaie|\w*wae?hrung",
    "country": r"country|pais|pays|land",
    "entity": r"entity|subsidiary|company|entidade?|entite|filiale?|sociedade?|\w*gesellschaft",
    "business_line": rf"""bus(iness)? ?lines?|lines? of business|^(basel )?(bl|lob){_LEVEL}$
        |(linea|linha|segmento)s? ?(de ?)?(negocio|atividade)s?|^metier$
        |lignes? ?(de ?|d ?)?(metier|activite)s?|geschae?fts(feld|bereich|linie)""",
    "event_type": rf"""(event|evt|risk|loss) ?(type|category|cat|class)
        |^(basel )?(et|rt|el){_LEVEL}$|(type|category) of (event|risk|loss)
        |(tipo|categoria) ?(d[eo] ?)?(evento|riesgo|risco|perdida|perda)
        |(type|categorie) ?(de ?|d ?)?(evenement|risque|perte)
        |\w*(ereignis|risiko|verlust|schadens?)(typ|art|kategorie)""",
    "sublevel": r"(level|lvl|l|nivel|niveau|ebene) ([23]|ii+)|sub\w*|(?<!basel )[23]$",
    "event_id": rf"""^((loss|risk|op ?risk|operational|or) )*({_EVENT}|loss|case|fall|schadens?)
        [ ]?(key|{_ID}( {_ID})?)$
        |^{_ID} ?((de|del|do|d|de l) )?({_EVENT}|perdida|perda)$""",
    "some id": rf"""^(id|ref|reference|referencia|referenz|{_EVENT}|{_EVENT} code
        |(codigo|cod|code) ((de|del|do) )?{_EVENT})$|{_EVENT} {_ID}|{_ID} (\w+ )?{_EVENT}$""",
    "index": r"index|indice|cpi\w*|hicp|ipc\w*|inpc|vpi|\w*preisindex|level|deflator",
    "summary": r"""summary|overview|pivot|totals?|cover|read ?me|notes?|resumen?|resumo|synthese
        |zusammenfassung|ue?bersicht""",
    "cumulative": r"""cumul\w*|a?[ck]+umul\w*|running|to date|[ily]td|so far|aufgelaufen\w*""",
    "valuation": r"valuation|valued|snapshot|as (of|at)|stichtag|valoracion|arrete|cut off",
    "cost of recovery": r"""recover(y|ies) (\w+ )?(costs?|fees?|expenses?|charges?|effort
        |commissions?|attempts|probability|likelihood|score|rating)
        |(costs?|fees?|expenses?) (of|for|to) (\w+ )?recov\w*|\w+kosten
        |(gasto|cost[eo]|custo|despesa|frai|cout)s? d\w+ (recuper|recobr|recouvr)\w*""",
    "share": r"rate|ratio|pct|per ?cent(age)?|share|quote|taux|tasa|taxa|porcent\w+|prozent",
    "scale": r"""exp|exponent|scale|multipl\w+|mult|units?|magnitude|fa[ck]?tor|facteur|einheit
        |escala|unidad(es)?|unidade|unites?|echelle|denomination""",
    "office": r"""branch|office|division|department|region|(business|org\w*|reporting) unit
        |unit (no|id|code|name)|unidade? de \w*negocio|sucursal|oficina|agenc[eiy]a?|abteilung""",
    "title": r"report|bericht|informe|rapport|relatorio|group|company|ltd|plc|inc|ag|gmbh",
    "in unit": r"(in|en|em) (\w+ (of|de) )?([a-z]{3}|euros?)( \w+)?$",
    "harm": r"damages?|fines?|penalt(y|ies)|danos?|dommages?|schae?den|multas?|amendes?",
    "plain amount": r"amounts?|amt|costs?|importe|monto|montante?|\w*betrag",
    "void": rf"{_VOID}|dups?|dupe|repeat(ed)?|double count\w*|excluded?|ignored?|superseded",
    "bare void": rf"^({_VOID})( (of|de|von) .*| record| entry| row)?$",
    "void of": rf"^({_VOID}) (of|de|von|zu)( \w+)?$",
    "not a flag": r"not|non|no|nicht|payments?|check(ed)?|risk|cause",
    "not the loss": r"""polic(y|ies)|cards?|trades?|orders?|actions?|contracts?|cheques?|insurance
        |customers?|offenders?|repeat (event|incident|issue)""",
    "status": r"status|state|flag|marker|estado|statut|situacao|remarks?|comments?|notes?|record",
    "count": rf"""^(total )?({_COUNT}|claims|events|incidents)$|(claims?|cases?) count
        |^{_COUNT} (of |de |d )?(claims|cases|items|transactions)""",
    "count of losses": rf"""^(total )?({_COUNT} (of |de |d |der )?|of )(\w+ )?{_MANY}$
        |({_LOSS}|{_EVENT}s?) count|(schaden|fall|verlust)s?(an)?zahl""",
    "other losses": r"related|linked|similar|prior|previous|earlier",
    "serial": r"^(number|no|nr|num|n|numero)$",
    "sum": r"total\w*|sum|aggregate\w*|average|mean|summe|gesamt\w*|suma|somme|soma",
    "units": r"^(units?|per|nominal|quantity|unidad(es)?|unidade|unites?|einheit(en)?)$",
    "rate": r"rate|fx|cambio|tasa|taxa|cotacao|taux|cours|\w*kurs",
}
_COLUMN_TOPICS = (
    "date", "period", "loss", "amount", "gross", "net", "recovery", "currency",
    "business_line", "event_type", "event_id", "index", "rate",
)  # fmt: skip


def tidy(text: str) -> str:
    """The text as typed, on one line and without control characters."""
    one_line = " ".join(unicodedata.normalize("NFC", text).split())
    return printable(_INVISIBLE.sub("", one_line), "").strip()


def caseless(text: str) -> str:
    """The tidied text, in a form that compares equal whatever its case."""
    return tidy(text).casefold()


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Plain lower-case words: 'PérdidaNeta_1' gives 'perdida neta 1'."""
    bare = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", tidy(text))
        if not unicodedata.combining(letter)
    )
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", bare)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def quote(text: str) -> str:
    """The text in quotation marks for a message, cut to 60 characters."""
    shown = tidy(text[:200])
    return f"'{shown[:57]}...'" if len(shown) > 60 else f"'{shown}'"


@cache
def whole_words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern, which may be written over several lines, to match whole words."""
    return re.compile(r"\b(?:" + re.sub(r"\n *", "", pattern) + r")\b")


def mentions(heading: str, *topics: str) -> bool:
    """Whether the heading has a word for any of the `topics`, the keys of `_VOCABULARY`."""
    plain = words(heading[:200])
    return any(whole_words(_VOCABULARY[topic]).search(plain) for topic in topics)


def is_familiar(heading: str) -> bool:
    """Whether the heading names something that the readers look for, such as a date."""
    return mentions(heading, *_COLUMN_TOPICS)


def could_be_money(heading: str) -> bool:
    """False for the heading of an id, a date, a duration, a percentage or the like."""
    is_other = mentions(heading, "not money", "duration", "date", "event_id")
    is_other |= mentions(heading, "recovery") and mentions(heading, "cost of recovery")
    return not is_other and not {"%", "?"} & set(heading)


def money_role(heading: str) -> str | None:
    """The key of `data.columns` that a column of money with this heading fills, or None."""
    if not could_be_money(heading):
        return None
    # 'Net recovery' is a recovery, but 'Net of recovery' is a loss.
    is_side_amount = mentions(heading, "recovery", "provision") and not mentions(
        heading, "loss", "relation"
    )
    if mentions(heading, "net", "gross") and not is_side_amount:
        return "amount" if mentions(heading, "net") else "gross"
    if mentions(heading, "period"):
        return None
    if names_insurance(heading) and not mentions(heading, "with insurance"):
        return None if mentions(heading, "not received") else "insurance_recovery"
    if mentions(heading, "recovery"):
        return None if mentions(heading, "not received") else "recovery"
    if mentions(heading, "provision") and not mentions(heading, "including"):
        return "provision"
    return "amount" if mentions(heading, "loss", "amount") else None


def names_insurance(heading: str) -> bool:
    """True for 'Insurance recovery' and 'Net of insurance', but not for 'Net before insurance'."""
    return mentions(heading, "insurance") and not mentions(heading, "without insurance")
