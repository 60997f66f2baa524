import warnings

import numpy as np
import pytest
from scipy import signal

from onphase.analysis import graph_measures, modulation_index, welch_coherence, wpli
from onphase.analysis._bipolar import bipolar_montage
from onphase.analysis._components import artifact_reasons
from onphase.analysis._ica_coherence.measures import connections, phase_coherence
from onphase.devices import InputError


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_coherence_is_scipys_and_its_chance_level_is_that_of_noise():
    data = noise(1, 3, 5000) + noise(1, 1, 5000, seed=1)
    frequencies, found, _ = welch_coherence(data, 250)
    expected = signal.coherence(data[0, 0], data[0, 2], 250, "hamming", 250)
    np.testing.assert_allclose([frequencies, found[:, 1]], expected, atol=1e-12)
    _, found, chance = welch_coherence(noise(60, 10, 500), 250)
    assert found[2:-2].mean() == pytest.approx(chance, rel=0.04)


def test_wpli_is_the_formula():
    data = noise(30, 2, 250)
    data[:, 1] += np.roll(data[:, 0], 5, axis=1)
    first, second = np.fft.rfft(signal.detrend(data, type="constant") * np.hanning(250)).T.swapaxes(
        0, 1
    )
    lag = (first * second.conj()).imag[8:13]
    found = wpli(data, 250, [(8, 13)])
    assert found.value[0, 0] == pytest.approx(np.mean(abs(lag.sum(1)) / abs(lag).sum(1)), abs=1e-6)
    assert found.p[0, 0] == pytest.approx(1 / 1001)


@pytest.mark.slow
def test_wpli_and_its_debiased_square_are_those_of_mne_connectivity():
    from mne_connectivity import spectral_connectivity_epochs

    data = noise(30, 2, 250)
    data[:, 1] += np.roll(data[:, 0], 5, axis=1)
    band = {"fmin": 8, "fmax": 12, "faverage": True, "verbose": "error"}
    theirs = spectral_connectivity_epochs(
        data, method=["wpli", "wpli2_debiased"], sfreq=250, mode="fourier", **band
    )
    ours = wpli(data, 250, [(8, 13)])
    expected = [each.get_data("dense")[1, 0, 0] for each in theirs]
    assert [ours.value[0, 0], ours.debiased[0, 0]] == pytest.approx(expected, abs=1e-6)


def test_a_copied_or_flat_channel_has_no_lag():
    data = noise(20, 1, 250) * np.array([[1], [-3], [0]])
    assert not wpli(data, 250, [(8, 13)]).value.any()


def test_the_modulation_index_is_tensorpacs():
    with warnings.catch_warnings(action="ignore"):
        from tensorpac.methods import modulation_index as theirs
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (10, 400))
    amplitude = np.abs(noise(10, 400)) * (1 + 0.5 * np.cos(phase - np.radians(250)))
    found = modulation_index(phase, amplitude)
    expected = theirs(phase.reshape(1, 1, -1), amplitude.reshape(1, 1, -1)).item()
    assert found.index == pytest.approx(expected, rel=1e-9)
    assert found.phase_deg == pytest.approx(250, abs=8)
    assert found.index > found.null.max()
    singly = [theirs(a[None, None], b[None, None]) for a, b in zip(phase, amplitude, strict=True)]
    assert modulation_index(phase, amplitude, pooled=False).index == pytest.approx(np.mean(singly))


def test_the_same_wave_in_every_trial_is_not_coupling():
    phase = np.tile(np.linspace(0, 6 * np.pi, 400), (10, 1))
    found = modulation_index(phase, 1 + np.cos(phase))
    np.testing.assert_allclose(found.null, found.index)


def test_graph_measures_of_a_star_beside_a_pair_and_a_triangle():
    graph = np.zeros((11, 11), bool)
    graph[0, 1:5] = graph[5, 6] = graph[7, 8] = graph[8, 9] = graph[7, 9] = True
    found = graph_measures(graph | graph.T)
    assert found["degree"].tolist() == [4, 1, 1, 1, 1, 1, 1, 2, 2, 2, 0]
    assert found["clustering"][[0, 7]].tolist() == [0, 1]
    np.testing.assert_allclose(found["path_length"][[0, 1, 10]], [1, 7 / 4, np.nan])
    np.testing.assert_allclose(found["efficiency"][[0, 1, 10]], [0.4, 0.25, 0])
    assert found["betweenness"][0] == pytest.approx(6 / 45)
    assert found["hub_score"].tolist() == [4] + [0] * 10


def test_phase_coherence_beats_its_surrogates_only_where_it_was_planted():
    sources = (noise(200, 3, 27) + 1j * noise(200, 3, 27, seed=1)).astype(np.complex64)
    sources[:, 2, :4] = 1j * sources[:, 0, :4]
    test = connections([sources], 199, 0)
    np.testing.assert_allclose(test.value, phase_coherence(sources, lagged=True), atol=1e-5)
    assert test.value[0, 1] == pytest.approx(1, abs=1e-5)
    assert np.argwhere(test.p_corrected <= 0.01).tolist() == [[0, 1]]
    assert np.median(test.chance) == pytest.approx(np.sqrt(1 / np.pi / 200), rel=0.1)


def test_what_leaks_between_components_is_no_connection():
    sources = noise(200, 3, 27) + 1j * noise(200, 3, 27, seed=1)
    mixed = ((np.eye(3) + 0.6) @ sources).astype(np.complex64)
    assert phase_coherence(mixed, lagged=False).min() > 0.5
    assert connections([mixed], 199, 0).p_corrected.min() > 0.05


def test_the_montage_is_independent_unless_it_is_closed():
    cap = ["Fp1", "Fp2", "Fpz", "F3", "Fz", "Cz", "Pz", "Oz"]
    tree = bipolar_montage(cap)
    assert {("Fp1", "Fpz"), ("Cz", "Pz"), ("Pz", "Oz")} < set(tree)
    assert (
        np.linalg.matrix_rank([[(c == a) - (c == b) for c in cap] for a, b in tree])
        == len(tree)
        == 7
    )
    assert len(set(bipolar_montage(cap, closed=True))) == 8


def test_each_kind_of_artifact_component_is_named():
    time = np.arange(15000) / 250
    brain = signal.lfilter([1], [1, -0.9], noise(15000))
    blinks, pops = (50 * np.exp(-(((time % 7 - at) / 0.1) ** 2)) + brain for at in (3.4, 5.4))
    muscle = noise(15000, seed=1) * (1 + 9 * (time % 10 < 1))
    heart = 40 * np.exp(-(((time % 0.8 - 0.4) / 0.012) ** 2)) + brain
    sources = np.reshape([brain, blinks, muscle, pops, heart], (5, 60, 250)).swapaxes(0, 1)
    maps = np.array(
        [
            [9, 8, 2, 0, -1, -2],
            [9, 8, 2, 0, -1, -2],
            [0, 0, 9, 4, 1, -3],
            [0, 0, 0, 9, 0, 0],
            [-3, -2, 0, 1, 2, 4],
        ]
    )
    reasons = artifact_reasons(maps.T, sources, 250, ["Fp1", "Fp2", "T7", "Cz", "Pz", "Oz"], 70)
    assert [each.split(":")[0] for each in reasons] == ["", "eyes", "muscle", "electrode", "heart"]


@pytest.mark.parametrize("data", [np.zeros((4, 300)), np.full((4, 2, 300), np.nan)])
def test_unfit_arrays_are_refused(data):
    with pytest.raises(InputError, match="finite"):
        wpli(data, 250, [(8, 13)])
    with pytest.raises(InputError, match="finite"):
        welch_coherence(data, 250)
