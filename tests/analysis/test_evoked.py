import sys

import numpy as np
import pytest

from onphase.analysis import Session, network, pac, tep
from onphase.analysis._decisions import Decisions
from onphase.devices import InputError, UsageError
from onphase.report import write_analysis
from onphase_sim import Pulse, synthesize
from onphase_sim._body.head import Head
from onphase_sim._body.montage import known_position
from support.promised import keeps_promise

QUICK = {"epoch_s": 0.8, "surrogates": 199}
STEADY = QUICK | {"baseline": False}  # the simulator's couplings are there before the pulse too


def pulsed(active, sham=0, *, seed=0, amplifier=None, **simulation):
    times = 1 + np.cumsum(np.random.default_rng(seed).uniform(1.0, 1.3, active + sham))
    pulses = [Pulse(time, 72, sham=at >= active) for at, time in enumerate(times)]
    amplifier = {"channels": 19} | (amplifier or {})
    return synthesize(times[-1] + 2, pulses, simulation=simulation, amplifier=amplifier, seed=seed)


def removed(result, step):
    rows = result.tables["cleaning"]
    return [row for row in rows if row["step"] == step and row["decision"] == "remove"]


def coupling(sites, hertz, lag_deg, amplitude_uv):
    return {
        "kind": "network",
        "sites": sites,
        "frequency_hz": hertz,
        "bandwidth_hz": 4,
        "amplitude_uv": amplitude_uv,
        "lags_deg": [0, lag_deg],
    }


@pytest.mark.slow
def test_planted_peaks_come_through_the_artifact(tmp_path):
    bad = {"bad": [{"channel": "P4", "kind": "flat"}, {"channel": "O1", "kind": "noisy"}]}
    made = pulsed(80, 40, amplifier={"channels": 32, "sfreq": 5000}, electrodes=bad)
    result = tep(made.to_mne(), QUICK | {"channels": "F3"})
    keeps_promise("analyze tep", result)
    head, times = Head(made.channels, "average"), np.arange(300) / 1000
    size = np.mean([hit.evoked_size for hit in made.hits[:80]])
    planted = sum(
        size
        * peak.amplitude_uv
        * np.exp(-0.5 * ((times - peak.latency_s) / peak.width_s) ** 2)
        * head.patch(known_position("F3"), peak.spread_deg or 8 + 80 * peak.latency_s)[
            made.channels.index("F3")
        ]
        for peak in made.person.response.peaks
    )
    latencies = {peak.name: peak.latency_s for peak in made.person.response.peaks}
    active = [row for row in result.tables["peaks"] if row["condition"] == "active"]
    assert [row["peak"] for row in active] == ["P30", "N45", "P60", "N100", "P180"]
    for row in active:
        latency = latencies[row["peak"]]
        print(
            row["peak"],
            row["latency_s"],
            row["amplitude_uv"],
            row["se_uv"],
            planted[round(1000 * latency)],
        )
        assert row["latency_s"] == pytest.approx(latency, rel=0.08)
        assert row["amplitude_uv"] == pytest.approx(planted[round(1000 * latency)], abs=3)
    assert {row["item"] for row in removed(result, "channel")} == {"P4", "O1"}
    assert removed(result, "decay fit")
    assert removed(result, "spike")[0]["item"].endswith("55 ms")
    assert removed(result, "second ICA")[0]["reason"].startswith("eyes")
    assert "active differs from sham most at F3" in result.headline
    assert (write_analysis(result, tmp_path / "out") / "figures/peaks-1.png").exists()


@pytest.mark.slow
def test_a_lagged_coupling_is_found_and_one_at_zero_lag_is_not():
    sources = [coupling(["C3", "P4"], 6, 90, 6), coupling(["C4", "P3"], 20, 0, 6)]
    result = network(pulsed(80, person={"sources": sources}).to_mne(), STEADY)
    keeps_promise("analyze network", result)
    pairs = {(r["band"], *sorted([r["first"], r["second"]])): r for r in result.tables["pairs"]}
    print(pairs["theta", "C3", "P4"], pairs["beta", "C4", "P3"])
    assert pairs["theta", "C3", "P4"]["wpli"] > 0.8
    assert pairs["theta", "C3", "P4"]["edge"]
    assert [row["band"] for row in result.tables["graphs"] if row["edges"]] == ["theta"]


@pytest.mark.slow
def test_a_planted_hub_leads_its_graph(tmp_path):
    sources = [
        coupling(["Cz", leaf], 21, 90, 5) | {"bandwidth_hz": 14}
        for leaf in ("F7", "F8", "P7", "P8", "Fp2")
    ]
    result = network(pulsed(80, person={"sources": sources}).to_mne(), STEADY)
    (beta,) = [row for row in result.tables["graphs"] if row["band"] == "beta"]
    print(beta)
    assert beta["hubs"].split()[0] == "Cz"
    assert (write_analysis(result, tmp_path / "out") / "nodes.tsv").exists()


@pytest.mark.slow
def test_planted_phase_amplitude_coupling_is_found_at_its_phase(tmp_path):
    nested = {"kind": "nested", "site": "P4", "fast_hz": 70, "fast_uv": 3, "phase_deg": 120}
    result = pac(
        pulsed(80, person={"sources": [nested]}).to_mne(), STEADY | {"channels": "F3,P4,C3,O1"}
    )
    keeps_promise("analyze pac", result)
    rows = [row for row in result.tables["coupling"] if row["p_corrected"] <= 0.05]
    top = max(rows, key=lambda row: row["index"])
    print(top)
    assert (top["channel"], top["phase"], top["amplitude"]) == ("P4", "theta", "gamma")
    assert top["phase_deg"] == pytest.approx(120, abs=10)
    assert "At P4, gamma is largest" in result.headline
    assert (write_analysis(result, tmp_path / "out") / "report.html").exists()


@pytest.fixture(scope="module")
def cohort():
    cap = {"channels": ["Fp1", "F3", "F4", "Cz", "P3", "P4"]}
    return [Session(pulsed(10, 10, seed=n, amplifier=cap).to_mne(), f"P{n}") for n in range(2)]


@pytest.mark.parametrize(("method", "tests"), [(tep, 6 * 118), (network, 4 * 15), (pac, 6 * 16)])
def test_a_cohort_is_compared_by_the_papers_procedure(cohort, method, tests):
    result = method(cohort, QUICK | {"paper": True, "mains_hz": 60})
    assert len(result.tables["contrast"]) == tests
    # Two people allow only two distinct sign patterns.
    assert min(row["p"] for row in result.tables["contrast"]) > 0.3
    assert result.headline.endswith("The paper's procedure was used.")


def test_an_edited_log_overrules_the_cleaning(cohort, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(
        "data,step,item,override\np0,epoch,3,Remove\nP0,channel,p4,remove\nP0,epoch,4,\n"
    )
    result = tep(cohort[0], QUICK | {"overrides": path})
    assert [row["trials"] for row in result.tables["peaks"][::5]] == [9, 10]
    assert [row["item"] for row in removed(result, "channel")] == ["P4"]
    with pytest.raises(InputError, match="line 2: there is no epoch '3' in 'p0'"):
        Decisions(path).finish()


def test_unfit_input_is_explained():
    made = synthesize(6, [2, 2.1, 2.2], amplifier={"channels": 19})
    with pytest.raises(InputError, match="needs single pulses"):
        tep(made.to_mne())
    with pytest.raises(InputError, match="No pulses were found"):
        tep(synthesize(6).to_mne())
    with pytest.raises(UsageError, match="must span the pulse"):
        tep(made.to_mne(), {"cut_s": [0.01, 0.03]})


def test_a_missing_extra_is_one_line_with_the_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    result = cli("analyze", "network", "any.edf")
    assert result.status == 2
    (line,) = result.err.strip().splitlines()
    assert "pip install mne-faster networkx" in line


def test_a_labs_own_markers_tell_sham_from_active():
    raw = pulsed(10, 9).to_mne()
    raw.annotations.rename({"pulse": "Stimulus/S  1", "sham": "Stimulus/S  2"})
    result = tep(raw, QUICK | {"pulses": "S1", "sham_marker": "S2"})
    trials = {row["condition"]: row["trials"] for row in result.tables["peaks"]}
    assert trials == {"active": 10, "sham": 9}
