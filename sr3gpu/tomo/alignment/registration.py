"""How far each of many profiles is displaced from its template."""

import numpy as np


def small_displacements(
    profiles: np.ndarray, templates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """By one Gauss–Newton step, which is good for up to the width of an edge. An offset of a whole
    profile does not count."""
    slopes = np.gradient(templates, axis=1)
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    slopes = slopes - np.sum(weights * slopes, axis=1, keepdims=True) / totals
    curvature = np.sum(weights * slopes**2, axis=1)
    descent = np.sum(weights * slopes * (templates - profiles), axis=1)
    return descent / np.maximum(curvature, 1e-3 * curvature.mean() + 1e-30)


def whole_displacements(profiles: np.ndarray, templates: np.ndarray, most: int) -> np.ndarray:
    lags, squares = mismatches(profiles, templates, most)
    return lags[squares.argmin(axis=1)]


def mismatches(
    profiles: np.ndarray, templates: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each displacement up to `most`, and the variance of the difference where the two overlap."""
    import scipy.fft

    length = profiles.shape[1]
    lags, size = np.arange(-most, most + 1), scipy.fft.next_fast_len(length + most, real=True)

    def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.rfft(first, size) * scipy.fft.rfft(second, size).conj()
        return scipy.fft.irfft(spectra, size)[..., lags]

    profiles, templates, ones = profiles.astype(float), templates.astype(float), np.ones(length)
    overlap = length - np.abs(lags)
    squares = correlation(profiles**2, ones) + correlation(ones, templates**2)
    means = (correlation(profiles, ones) - correlation(ones, templates)) / overlap
    return lags, (squares - 2 * correlation(profiles, templates)) / overlap - means**2


def moved(profiles: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """Each profile displaced by that much, with its ends drawn out."""
    length = profiles.shape[1]
    places = np.clip(np.arange(length) - displacements[:, None], 0, length - 1)
    before = np.minimum(places.astype(int), length - 2)
    left, right = (np.take_along_axis(profiles, before + k, axis=1) for k in (0, 1))
    return (left + (places - before) * (right - left)).astype(profiles.dtype)
