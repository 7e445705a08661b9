"""The Basel business lines and event types, and the ways banks spell them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from oprisk_lib.reading.text import BLANKS, DASHES, caseless, tidy, words

UNASSIGNED = "Unassigned"
CORPORATE_ITEMS = "Corporate Items"

# After each English name: abbreviations, then Spanish, Portuguese, French and German.
_BUSINESS_LINES = {
    "Corporate Finance": """CF; corp finance; corp fin; finanzas corporativas;
        finanças corporativas;
        finanzas empresariales; financiación empresarial; financiamento das empresas;
        financement des entreprises; finance d'entreprise; ingénierie financière;
        Unternehmensfinanzierung; Unternehmensfinanzierung/-beratung""",
    "Trading and Sales": """TS; T&S; trading; sales and trading; negociación y ventas;
        negociação e vendas; négociation et vente; activités de marché; Handel;
        Handel und Verkauf""",
    "Retail Banking": """RB; ret banking; retail; retail bank; banca minorista; banca de retalho;
        varejo; banca de varejo; banco de varejo; banque de détail; Privatkundengeschäft;
        Retailgeschäft""",
    "Commercial Banking": """CB; commercial; commercial bank; comm banking; banca comercial;
        banco comercial; comercial; banque commerciale; Firmenkundengeschäft""",
    "Payment and Settlement": """PS; P&S; payments; pago y liquidación; pagos y liquidaciones;
        liquidación y pagos; pagamento e liquidação; pagamentos e liquidações;
        paiement et règlement; Zahlungsverkehr und Abwicklung; Zahlungsverkehr und Verrechnung;
        Zahlungsverkehr und Wertpapierabwicklung; Zahlungsverkehr""",
    "Agency Services": """AS; agency; agency services and custody; servicios de agencia;
        serviços de agência; serviços de agente financeiro; services d'agence; fonctions d'agent;
        Depot- und Treuhandgeschäfte; Agenturdienstleistungen""",
    "Asset Management": """AM; asset mgmt; gestión de activos; administración de activos;
        gestão de ativos; gestão de activos; administração de ativos; gestion d'actifs;
        Vermögensverwaltung""",
    "Retail Brokerage": """RBr; RBro; brokerage; intermediación minorista; corretaje minorista;
        corretagem de varejo; corretagem a retalho; intermediação relativa à carteira de retalho;
        courtage de détail; Wertpapierprovisionsgeschäft""",
}
_EVENT_TYPES = {
    "Internal Fraud": """IF; int fraud; fraude interno; fraude interna; fraude interne;
        interner Betrug""",
    "External Fraud": """EF; ext fraud; fraude externo; fraude externa; fraude externe;
        externer Betrug""",
    "Employment Practices and Workplace Safety": """EPWS; EP&WS; employment practices; employment;
        relaciones laborales y seguridad en el puesto de trabajo; relaciones laborales;
        prácticas de empleo y seguridad laboral; prácticas laborales y seguridad en el trabajo;
        práticas em matéria de emprego e segurança no local de trabalho; demandas trabalhistas;
        demandas trabalhistas e segurança deficiente do local de trabalho;
        práticas trabalhistas e segurança no trabalho;
        pratiques en matière d'emploi et sécurité sur le lieu de travail;
        pratiques en matière d'emploi et sécurité du travail;
        Beschäftigungspraktiken und Arbeitsplatzsicherheit;
        Beschäftigungspraxis und Arbeitsplatzsicherheit""",
    "Clients, Products and Business Practices": """CPBP; CP&BP; clients; clients and products;
        clientes, productos y prácticas empresariales; clientes, productos y prácticas comerciales;
        clientes, productos y prácticas de negocio; prácticas con clientes, productos y negocios;
        clientes, produtos e práticas comerciais; clientes, produtos e práticas de negócio;
        práticas inadequadas relativas a clientes, produtos e serviços;
        clients, produits et pratiques commerciales; Kunden, Produkte und Geschäftsgepflogenheiten;
        Kunden, Produkte und Geschäftspraktiken; Kunden, Produkte und Geschäftspraxis""",
    "Damage to Physical Assets": """DPA; DTPA; physical assets; physical damage;
        daños a activos materiales; daños a activos físicos; danos a ativos físicos;
        danos ocasionados a ativos físicos; danos a ativos físicos próprios ou em uso pela
        instituição; dommages aux actifs corporels; dommages occasionnés aux actifs physiques;
        dommages aux actifs physiques; dommages aux biens; Sachschäden""",
    "Business Disruption and System Failures": """BDSF; BD&SF; business disruption; system failures;
        fallos en los sistemas; falhas de sistemas;
        incidencias en el negocio y fallos en los sistemas; interrupción del negocio y fallos en los
        sistemas; perturbação das atividades comerciais e falhas do sistema;
        interrupção das atividades e falhas de sistemas; interrupção dos negócios e falhas de
        sistemas; falhas em sistemas de tecnologia da informação;
        interruptions de l'activité et dysfonctionnements des systèmes;
        dysfonctionnements de l'activité et des systèmes;
        Geschäftsunterbrechungen und Systemausfälle;
        Geschäftsunterbrechungen und Systemstörungen""",
    "Execution, Delivery and Process Management": """EDPM; ED&PM; execution; ejecución;
        exec, delivery and process mgmt; execution and delivery; execução;
        execution, delivery and process mgmt; ejecución, entrega y gestión de procesos;
        execução, entrega e gestão de processos; execução, entrega e gerenciamento de processos;
        falhas na execução, cumprimento de prazos e gerenciamento das atividades;
        exécution, livraison et gestion des processus; Ausführung, Lieferung und Prozessmanagement;
        Abwicklung, Lieferung und Prozessmanagement; Abwicklung, Vertrieb und Prozessmanagement""",
}
_CORPORATE_ITEMS = """CI; elementos corporativos; partidas corporativas; rubricas empresariais;
    itens corporativos; éléments d'entreprise; Gesamtunternehmen"""
_UNASSIGNED = """not assigned; unknown; unallocated; unclassified; sin asignar; no asignado;
    não atribuído; non affecté; non attribué; nicht zugeordnet; unbekannt"""
_SMALL_WORDS = re.compile(r"\b(and|to|of|y|e|et|und|a|aux?|d|de[ls]?|d[ao]s?|en|el|l|l[ao]s?)\b")

BUSINESS_LINES = tuple(_BUSINESS_LINES)
EVENT_TYPES = tuple(_EVENT_TYPES)


def _key(label: str) -> str:
    """What is left of a label without case, accents, spacing, small words and plurals."""
    letters = words(label).replace(" ", "")
    if len(letters) <= 4:  # In an abbreviation, every letter counts.
        return letters
    plain = _SMALL_WORDS.sub("", words(label))
    return re.sub(r"[s ]|(?<=[aou])e", "", plain.replace(" ", ""))  # ä is also written ae.


@dataclass(frozen=True)
class Taxonomy:
    """The business lines or the event types.

    `names` are in Basel's order, `code_prefixes` is a pattern for the letters before a number, and
    `spellings` has each name's alternatives.
    """

    names: tuple[str, ...]
    code_prefixes: str
    spellings: Mapping[str, str]

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {
            _key(spelling): name
            for name, others in {**self.spellings, UNASSIGNED: _UNASSIGNED}.items()
            for spelling in (name, *others.split(";"))
        }

    def recognise(self, label: str, numbers: bool = True) -> str | None:
        """The standard name for a name, a code or both; None if unknown or contradictory.

        A bare number counts as a code only if `numbers` is true.
        """
        if caseless(label) in BLANKS | DASHES:
            return UNASSIGNED
        name = self._by_key.get(_key(label))
        if name:
            return name
        code = rf"(?:(?:{self.code_prefixes}) ?){'?' if numbers else ''}0?(?P<number>[1-9])"
        plain = words(re.sub(r"^(\d)[.,]0$", r"\1", label))
        for pattern in (rf"{code}(?: (?P<name>\D+))?", rf"(?P<name>\D+?) {code}"):
            found = re.fullmatch(pattern, plain)
            if found:
                coded = dict(enumerate(self.names, 1)).get(int(found["number"]))
                name = self._by_key.get(_key(found["name"])) if found["name"] else coded
                return name if coded in (name, None) else None
        return None

    def standardise(self, labels: Iterable[str], mapping: Mapping[str, str]) -> dict[str, str]:
        """For each of a file's `labels`, the label to model it under.

        The study's `mapping` comes first, then Basel's names. Other labels are kept, in one
        spelling.
        """
        mapped = {caseless(old): self.recognise(new) or tidy(new) for old, new in mapping.items()}
        labels = sorted(labels)
        # If the numbers run well past Basel's, even the low ones belong to another scheme.
        numbers = not any(
            label.isdecimal() and len(self.names) + 1 < float(label) < 99 for label in labels
        )
        spellings: dict[str, str] = {}
        return {
            label: mapped.get(caseless(label))
            or self.recognise(label, numbers)
            or spellings.setdefault(caseless(label), tidy(label))
            for label in labels
        }

    def is_standard(self, label: str) -> bool:
        """Whether the label is one of Basel's names, or `UNASSIGNED`."""
        return label in self.spellings or label == UNASSIGNED


TAXONOMIES = {
    "business_line": Taxonomy(
        BUSINESS_LINES,
        "bl|ln|lm|gf|business line",
        {**_BUSINESS_LINES, CORPORATE_ITEMS: _CORPORATE_ITEMS},
    ),
    "event_type": Taxonomy(EVENT_TYPES, "et|el|rt|te|tr|event type|risk type", _EVENT_TYPES),
}
_SHORT_LABELS = {
    name: f"{prefix}{number}"
    for prefix, names in (("BL", BUSINESS_LINES), ("ET", EVENT_TYPES))
    for number, name in enumerate(names, 1)
}


def short_label(label: str) -> str:
    """'BL3' or 'ET7' for a Basel name; any other label unchanged."""
    return _SHORT_LABELS.get(label, label)
