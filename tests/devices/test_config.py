import pytest

from onphase._core.text import read_text
from onphase.devices import OnphaseError, Rig, load_rig
from onphase.experiment import load_protocol

PROTOCOL = 'base = "demo"\nname = "µ"\n\n[blocks]\ntrains = 3\ntiming = "unsync"\n'


@pytest.mark.parametrize(
    "raw",
    [
        PROTOCOL.encode("utf-8-sig"),
        PROTOCOL.replace("\n", "\r\n").encode("utf-16"),
        PROTOCOL.encode("utf-16-le"),
        PROTOCOL.encode("cp1252"),
        PROTOCOL.upper().replace("Μ", "µ").encode(),  # noqa: RUF001 (what µ turns into)
    ],
)
def test_a_protocol_reads_the_same_however_it_was_saved(tmp_path, raw):
    (tmp_path / "mine.toml").write_bytes(raw)
    protocol = load_protocol(tmp_path / "mine.toml")
    (block,) = protocol.blocks
    assert (protocol.name, block.trains, block.timing, block.pulses) == ("µ", 3, "unsync", 40)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[blocks]]\n\ntrians = 3", r"line 3: blocks\.1: unknown key 'trians'\. .* 'trains'\?$"),
        ("[[blocks]]\ntrains = 0", r"line 2: blocks\.1\.trains: .* not 0\.$"),
        ("[[blocks]]\npause_s = nan", "finite"),
        ("[[blocks]]\npause_s = 1,500", r"line 2.*decimal point"),
        ("[[blocks]]\npulses = 4\nburst_pulses = 3", "do not make bursts"),
        ("[[blocks]]\ntrains = 1\nTrains = 2", "given twice"),
        ("format_version = 2\n[[blocks]]", "format_version"),
        ('base = "mine.toml"', "its own base"),
        ('base = "dmeo"', "Did you mean 'demo'"),
        ("name = 'x'", "blocks: this key is required"),
        ("\n", "is empty"),
    ],
)
def test_a_bad_protocol_names_its_fault(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(OnphaseError, match=message):
        load_protocol(tmp_path / "mine.toml")


def test_a_decimal_comma_is_read_where_it_can_mean_nothing_else(tmp_path):
    text = "[targeting]\nband_hz = [8,12]\n[[blocks]]\npause_s =\xa07,5 # s\npause_jitter_s = 0,125"
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    protocol = load_protocol(tmp_path / "mine.toml")
    assert protocol.targeting.band_hz == (8, 12)
    assert (protocol.blocks[0].pause_s, protocol.blocks[0].pause_jitter_s) == (7.5, 0.125)


def test_a_dotted_key_sets_every_block_or_a_numbered_one():
    protocol = load_protocol("tep", {"blocks.trains": 5, "blocks.2.site": "C3"})
    assert [(block.trains, block.site) for block in protocol.blocks] == [(5, "F3"), (5, "C3")]


def test_another_stimulator_does_not_inherit_the_simulators_limits_or_settings():
    rig = load_rig({"base": "sim", "stimulator": {"driver": "manual"}})
    assert (rig.limits, rig.stimulator, rig.latency.stimulator_s) == (
        "cautious",
        {"driver": "manual"},
        0,
    )
    assert load_rig("sim", {"stimulator.driver": "manual"}).limits == "cautious"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"amplifier.driver": "lls"}, "Did you mean 'lsl'"),
        ({"amplifier.sfeq": 500}, "amplifier: unknown key 'sfeq'. Did you mean 'sfreq'"),
        ({"trigger": {}}, "names no driver"),
    ],
)
def test_a_bad_rig_is_refused_before_anything_opens(settings, message):
    with pytest.raises(OnphaseError, match=message):
        Rig.build(load_rig("sim", settings))


def test_paths_count_from_the_file_that_names_them(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/rig.toml").write_text('base = "sim"\nlimits = "ours.toml"\n')
    (tmp_path / "mine.toml").write_text('base = "lab/rig.toml"\n')
    assert load_rig(tmp_path / "mine.toml").limits == str(tmp_path / "lab/ours.toml")
    (tmp_path / "lab/mu.toml").write_text('base = "demo"\n[targeting]\nweights = "mu.csv"\n')
    assert load_protocol(tmp_path / "lab/mu.toml").targeting.weights == str(tmp_path / "lab/mu.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Иванов", "cp1251"),
        ("Łukasz", "cp1250"),
        ("Małgorzata", "cp1250"),
        ("Müller", "mac-roman"),
        ("Müller", "cp850"),
        ("田中", "shift-jis"),
    ],
)
def test_another_code_page_is_refused_and_not_misread(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(f"person\r\n{text}".encode(encoding))
    with pytest.raises(OnphaseError, match=r"line 2.*UTF-8"):
        read_text(tmp_path / "t.csv")


def test_western_text_is_read_from_its_code_page(tmp_path):
    text = "Müller, Conceição; Öztürk O’Brien „Größe“ 5 µV, 90°, cm², 3 × 4 – Åsa"  # noqa: RUF001
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252"))
    assert read_text(tmp_path / "t.csv") == text
