"""The estimator: kernels, tuning, spectra and monitors. It knows no driver, file or screen."""
