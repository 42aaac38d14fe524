"""From noisy curves to wavelets, a sparse component, and back to a curve. Needs the extra "wavelets"."""

import hdlss
from hdlss.datasets import from_wavelets, make_signal, make_spiked, to_wavelets
from hdlss.metrics import subspace_loss

truth = make_signal("peak")
curves = make_spiked(256, truth, spikes=25, rng=0).X

# A curve with a few sharp features has few large wavelet coefficients, and white noise stays white.
fit = hdlss.iterative_thresholding_pca(to_wavelets(curves), 1)
curve = from_wavelets(fit.components[0])

print(f"{fit.support_size[0]} of {len(truth)} coefficients, after {fit.n_iterations} iterations")
print(f"Loss of iterative thresholding: {subspace_loss(curve, truth):.3f}")
print(f"Loss of ordinary PCA: {subspace_loss(hdlss.pca(curves, 1).components, truth):.3f}")
