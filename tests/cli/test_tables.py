import pytest

from onphase.cli._findings import print_what_fits

ROW = {
    "session": "a-study/with/a/very/long/path/to/each/of/its/recordings/P01/day-01.vhdr",
    "itpc": "0.412",
    "chance": "0.118",
    "phase_deg": "181",
    "relative_alpha": "0.305",
}


@pytest.fixture
def printed(monkeypatch, capsys):
    def at_width(width):
        monkeypatch.setenv("COLUMNS", str(width))
        print_what_fits([ROW], "itpc.tsv")
        return capsys.readouterr().out

    return at_width


def test_a_narrow_terminal_gets_whole_numbers_and_the_names_of_the_other_columns(printed):
    text = printed(50)
    assert {"0.412", "0.118"} <= set(text.split())
    assert "itpc.tsv also has phase_deg, relative_alpha." in text
    assert "181" not in text


def test_a_wide_terminal_gets_every_column(printed):
    text = printed(160)
    assert set(ROW.values()) <= set(text.split())
    assert "also has" not in text
