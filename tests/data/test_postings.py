"""Several files as one history, and where their rows went."""

from loss_files import BODY, CLEAN, GRID, HEADER, LOSSES, losses


def test_several_files_in_their_own_dialects(write, workbook, read):
    german = write("Betrag;Datum;Ereignistyp\n100,5;15.01.2021;Dégâts\n".encode("cp1252"), "a.csv")
    assert losses(read([workbook(A=[GRID[0], *GRID[2:]]), german])) == LOSSES


def test_a_file_is_not_counted_twice(write, read, refusal, findings):
    first = write(CLEAN, "a.csv")
    assert "twice" in refusal([first, write(CLEAN, "b.csv")])
    overlap = findings(read([first, write(HEADER + BODY[0], "c.csv")]))["duplicate-rows"]
    assert overlap.level == "warning"
    assert "another file" in overlap.message


def test_nothing_left_says_where_the_rows_went(refusal):
    message = refusal(CLEAN, start="2021-02", threshold=1e6)
    assert "outside the window: 1; under the threshold: 2" in message
    assert "data.threshold" in message


def test_a_file_that_ends_where_a_spreadsheet_does(read, findings):
    history = read(HEADER + "\n" * 65_532 + "".join(BODY))
    assert "spreadsheet-row-limit" in findings(history)
