"""The clean fetal ECG: beats are cut out, denoised together in a wavelet basis, and joined again."""
