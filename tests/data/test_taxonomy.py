"""Business lines and event types as banks spell them."""

import pytest

from oprisk_lib.data.taxonomy import BUSINESS_LINES, EVENT_TYPES, TAXONOMIES, short_label


@pytest.mark.parametrize(
    ("role", "label", "code"),
    [
        *(
            ("business_line", label, "BL3")
            for label in (
                *("3", "03", "3.0", "bl 3", "BL03", "RB", "RETAIL_BANKING", "RetailBanking"),
                *("3. Retail banking", "Retail Banking (BL3)", "Banca Minorista", "Varejo"),
                *("Banque de detail", "PRIVATKUNDENGESCHAEFT", "Privatkundengeschäft"),
            )
        ),
        ("business_line", "T&S", "BL2"),
        ("business_line", "Payments & Settlements", "BL5"),
        ("business_line", "AS", "BL6"),
        ("business_line", "Gestion d’actifs", "BL7"),
        ("business_line", "corporate items", "Corporate Items"),
        ("business_line", "n/a", "Unassigned"),
        *(
            ("event_type", label, "ET7")
            for label in (
                *("7", "RT7", "EL07", "et-7", "edpm", "ET7: Execution, Delivery & Process Mgmt"),
                *("Ejecucion, entrega y gestion de procesos", "ExecutionDeliveryProcessManagement"),
            )
        ),
        ("event_type", "Fraude interne", "ET1"),
        ("event_type", "Externer Betrug", "ET2"),
        ("event_type", "Danos a ativos físicos", "ET5"),
        ("event_type", "Business Disruptions & Systems Failure", "ET6"),
    ],
)
def test_basel_label(role, label, code):
    assert short_label(TAXONOMIES[role].recognise(label)) == code


def test_no_spelling_has_two_meanings():
    for taxonomy in TAXONOMIES.values():
        for name, spellings in taxonomy.spellings.items():
            assert {taxonomy.recognise(one) for one in [name, *spellings.split(";")]} == {name}
    assert [short_label(name) for name in BUSINESS_LINES] == [f"BL{n}" for n in range(1, 9)]
    assert [short_label(name) for name in EVENT_TYPES] == [f"ET{n}" for n in range(1, 8)]


def lines_of(read, labels, **settings):
    text = "date|amount|business line\n" + "".join(f"2021-01-15|1|{label}\n" for label in labels)
    return read(text, **settings).events["business_line"].tolist()


def test_other_labels_stay_as_typed(read):
    labels = ["<script>", "$x$", "#import", "[red]", "=SUM(A1)", "BL9", "BL3 Commercial Banking"]
    labels += ["A", "P", "T"]
    assert lines_of(read, labels) == labels
    assert lines_of(read, ["Cards", " cards", "\x1b[31mCards\x1b[0m\0"]) == ["Cards"] * 3


def test_a_banks_own_numbers_are_not_basels(read):
    assert lines_of(read, ["3", "14"]) == ["3", "14"]


def test_own_categories_can_be_mapped(read):
    mapping = {"cards": "BL3", 14: "Treasury"}
    found = lines_of(read, ["CARDS", "14", "Leasing"], business_lines=mapping)
    assert found == ["Retail Banking", "Treasury", "Leasing"]
